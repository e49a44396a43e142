"""What every result shares."""

from gpurandla.results.base import Result, factors_of, fields_of, result

__all__ = ["Result", "factors_of", "fields_of", "result"]
