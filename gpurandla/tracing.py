"""NVTX ranges in the domain "gpurandla"; no-ops where the nvtx package has no wheel."""

from collections.abc import Iterator
from contextlib import contextmanager

try:
    import nvtx
except ImportError:
    nvtx = None

# An integer: a named colour needs matplotlib, and fails only once a profiler is attached.
_COLOUR = 0x76B900


@contextmanager
def phase(name: str) -> Iterator[None]:
    if nvtx is None:
        yield
        return
    nvtx.push_range(name, color=_COLOUR, domain="gpurandla")
    try:
        yield
    finally:
        nvtx.pop_range(domain="gpurandla")
