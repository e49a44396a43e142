"""How kernels are compiled and cached."""

import contextlib
import functools
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from gpurandla.notices import compiled_for


@functools.cache
def _sources_checksum() -> int:
    return zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("*.py")))))


class _Cache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first load all that compiling needs, which is half of a first call."""
        rtsys.initialize(target_context)
        self._asked_at = time.perf_counter()
        try:
            return self._load_overload(sig, target_context)
        except OSError:
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        compiled_for(time.perf_counter() - self._asked_at)
        super().save_overload(sig, data)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Numba watches only a kernel's own file, but kernels inline code from their neighbours."""
        return super()._index_key(sig, codegen), _sources_checksum()


def kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered to vectorize them; NaN and inf still propagate.
    compiled = numba.njit(
        function,
        nogil=True,
        fastmath={"contract", "reassoc"},
        error_model="numpy",
        no_cfunc_wrapper=True,
    )
    with contextlib.suppress(RuntimeError):  # no writable folder for the cache
        compiled._cache = _Cache(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Pasted into its callers before they are typed, which compiles far sooner than a call."""
    return numba.njit(function, inline="always")


@register_jitable(forceinline=True, fastmath={"contract"})
def scaled_square(value: float, scale: float) -> float:
    """Apart from the kernels, whose licence to reorder would let the square overflow first."""
    return (scale * value) * (scale * value)


@register_jitable(forceinline=True, fastmath={"contract"})
def plus_product(total: float, a: float, b: float) -> float:
    """Apart from the kernels, whose licence to reorder would vectorize a short sum into gathers."""
    return total + a * b
