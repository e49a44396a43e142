"""Dense products on the host, shared out between our threads."""

import numpy as np

from gpurandla.backends.arrays import added, adjoint, cast, double
from gpurandla.backends.costs import Precision
from gpurandla.backends.cpu import narrow
from gpurandla.backends.cpu.blas_threads import blas_is_serial
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import WIDENED_ENTRIES, Array, Product

_SINGLE_PRECISION_RUN = 1 << 15  # rows that one float32 product may sum over
_COMPUTE_BOUND_WIDTH = 32  # a narrower product waits for memory in either precision


def _blas_cost(A: Array, X: Array) -> int:
    """For `split`: nothing while BLAS threads the product itself."""
    return A.size * X.shape[-1] // 32 if blas_is_serial() else 0


def matmul(A: Array, X: Array) -> Array:
    if narrow.suits(A, X):
        return narrow.product(A, X)
    if A.dtype == np.float64 and X.dtype == np.float32:
        return cast(matmul(A, double(X)), X.dtype)
    if A.ndim > 2 or X.shape[1] >= len(A):
        return A @ X
    # OpenBLAS is faster with the long side of the output contiguous.
    out = np.empty((X.shape[1], len(A)), np.result_type(A, X))
    split(lambda i, j: np.matmul(X.T, A[i:j].T, out=out[:, i:j]), len(A), _blas_cost(A, X))
    return out.T


def can_round(A: Array, precision: Precision, width: int) -> bool:
    """Only the narrow product rounds A as it reads it; BLAS would need a copy."""
    return precision == "float32" and width >= _COMPUTE_BOUND_WIDTH and narrow.pays(A, width)


def rounded(A: Array, precision: Precision) -> tuple[Array, Product]:
    return A, matmul


def inner(X: Array, Y: Array) -> Array:
    if X.size + Y.size <= WIDENED_ENTRIES:
        return adjoint(double(X)) @ double(Y)

    def part(rows: slice) -> Array:
        left, right = adjoint(X[..., rows, :]), Y[..., rows, :]
        # For X^T X, NumPy calls syrk, which does half the work.
        ours = X is not Y and X.dtype == Y.dtype and narrow.suits(left, right)
        return double(narrow.product(left, right) if ours else left @ right)

    # Conjugating copies, so complex runs are short as well.
    run = _SINGLE_PRECISION_RUN if X.dtype.kind == "f" else max(256, (1 << 19) // X.shape[-1])

    def parts(first: int, last: int) -> Array:
        return added(part(slice(i, min(i + run, last))) for i in range(first, last, run))

    return added(split(parts, X.shape[-2], _blas_cost(X, Y)))


def minus_product(C: Array, V: Array, W: Array) -> Array:
    return C - matmul(V, cast(W, C.dtype))
