"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable


def kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered to vectorize them; NaN and inf still propagate.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


@register_jitable(forceinline=True, fastmath={"contract"})
def scaled_square(value: float, scale: float) -> float:
    """Apart from the kernels, whose licence to reorder would let the square overflow first."""
    return (scale * value) * (scale * value)
