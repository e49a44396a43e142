"""What every result shares."""

from gpurandla.results.base import Result, result

__all__ = ["Result", "result"]
