"""The cases for `--device cuda`. Each fits a card of 16 GB, and makes its input on that card."""

from typing import Any

import numpy as np

from gpurandla.backends import get_backend
from gpurandla.backends.keys import as_key


class Size:
    is_small = False


def sized(full: Any, small: Any) -> Any:
    return small if Size.is_small else full


def noise(m: int, n: int, dtype: Any = np.float32, seed: int = 0) -> Any:
    return get_backend("cuda").random.table(as_key(seed, "bench"), "normal", (m, n), dtype)


def planted(m: int, n: int, s: Any, dtype: Any) -> Any:
    """A matrix with singular values s and random singular vectors."""
    import cupy

    U, V = (cupy.linalg.qr(noise(size, len(s), dtype, i))[0] for i, size in enumerate((m, n)))
    return (U * cupy.asarray(s.astype(dtype))) @ V.T


def length(X: Any) -> float:
    return float(get_backend("cuda").dense.norm(X, None))
