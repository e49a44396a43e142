"""The `gpurandla` command."""

from gpurandla.cli.app import main

__all__ = ["main"]
