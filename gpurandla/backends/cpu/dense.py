"""Dense algebra on the host.

Hot loops stay on NumPy's BLAS: SciPy's wheel carries a second one, whose idle threads spin.
"""

import contextlib
from typing import Any

import numpy as np
import scipy.linalg

from gpurandla.backends.arrays import added, adjoint, cast, conj, double, spans
from gpurandla.backends.costs import Precision
from gpurandla.backends.cpu import narrow
from gpurandla.backends.cpu.blas import subtract_product as subtract_product
from gpurandla.backends.cpu.blas_threads import blas_is_serial
from gpurandla.backends.cpu.jit import kernel
from gpurandla.backends.cpu.reductions import column_dots as column_dots
from gpurandla.backends.cpu.reductions import column_moments as column_moments
from gpurandla.backends.cpu.reductions import norm as norm
from gpurandla.backends.cpu.reductions import peaks as peaks
from gpurandla.backends.cpu.reductions import remove_phases as remove_phases
from gpurandla.backends.cpu.reductions import squared_norms as squared_norms
from gpurandla.backends.cpu.threads import lapack_threads, split
from gpurandla.backends.protocol import WIDENED_ENTRIES, Array, Product
from gpurandla.backends.small import cholesky_round as cholesky_round
from gpurandla.backends.small import gram_eigh as gram_eigh

_SINGLE_PRECISION_RUN = 1 << 15  # rows that one float32 product may sum over
_COMPUTE_BOUND_WIDTH = 32  # a narrower product waits for memory in either precision
_SUBSTITUTION_BLOCK = 64
_SWEEP_RUN = 256
_TRANSPOSED_BAND = 256  # rows; a copy between orders is several times faster in such bands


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


@kernel
def _sweep_rows(A: Array, x: Array, y: Array, back: Array) -> None:
    """Four rows at a time, which are still in cache for their second use."""
    rows = len(A)
    for i in range(0, rows - 3, 4):
        a, b, c, d = y[i], y[i + 1], y[i + 2], y[i + 3]
        for j in range(len(x)):
            a, b = a + A[i, j] * x[j], b + A[i + 1, j] * x[j]
            c, d = c + A[i + 2, j] * x[j], d + A[i + 3, j] * x[j]
        y[i], y[i + 1], y[i + 2], y[i + 3] = a, b, c, d
        for j in range(len(x)):
            back[j] += a * A[i, j] + b * A[i + 1, j] + c * A[i + 2, j] + d * A[i + 3, j]
    for i in range(rows - rows % 4, rows):
        for j in range(len(x)):
            y[i] += A[i, j] * x[j]
        for j in range(len(x)):
            back[j] += y[i] * A[i, j]


@kernel
def _sweep_runs(A: Array, x: Array, y: Array, partial: Array, back: Array) -> None:
    """Rounding in A^T y limits the accuracy of least squares, so it is summed in two levels."""
    for first in range(0, len(A), _SWEEP_RUN):
        for j in range(len(x)):
            partial[j] = 0
        _sweep_rows(A[first : first + _SWEEP_RUN], x, y[first : first + _SWEEP_RUN], partial)
        for j in range(len(x)):
            back[j] += partial[j]


def sweep(A: Array, X: Array, U: Array) -> tuple[Array, Array]:
    if X.shape[1] > 1 or A.dtype.kind == "c" or not A.flags.c_contiguous or A.size < 1 << 20:
        Y = matmul(A, X) + U
        return Y, conj(matmul(A.T, conj(Y)))
    x, y = X[:, 0].copy(), U[:, 0].copy()

    def rows(first: int, last: int) -> Array:
        back = np.zeros(len(x))
        _sweep_runs(A[first:last], x, y[first:last], np.empty(len(x)), back)
        return back

    back = added(split(rows, len(A), A.size))
    return y[:, None], back[:, None]


@kernel
def _inverse_cholesky_stack(G: Array, out: Array) -> None:
    """Eliminate in G, and repeat each row operation on `out`, which ends as L^-1."""
    n = G.shape[1]
    for member in range(len(G)):
        M, X = G[member], out[member]
        for j in range(n):
            pivot = M[j, j].real
            scale = 1 / np.sqrt(pivot) if pivot > 0 else np.nan
            X[j, j] = 1
            for c in range(n):
                M[j, c] *= scale
                X[j, c] *= scale
            for i in range(j + 1, n):
                factor = np.conj(M[j, i])
                for c in range(np.uint64(i), np.uint64(n)):
                    M[i, c] -= factor * M[j, c]
                for c in range(j + 1):
                    X[i, c] -= factor * X[j, c]


def inverse_upper(R: Array) -> Array:
    if len(R) <= _SUBSTITUTION_BLOCK:
        return np.linalg.inv(R) if R.diagonal().all() else np.full_like(R, np.inf)
    half = len(R) // 2
    X = np.zeros_like(R)
    X[:half, :half], X[half:, half:] = (
        inverse_upper(R[:half, :half]),
        inverse_upper(R[half:, half:]),
    )
    X[:half, half:] = -(X[:half, :half] @ R[:half, half:]) @ X[half:, half:]
    return X


def inverse_cholesky(G: Array) -> Array:
    if G.ndim > 2:  # LAPACK would give up on the whole stack for one member
        out = np.zeros(G.shape, G.dtype)
        _inverse_cholesky_stack(G.copy(), out)
        return adjoint(out)
    try:
        return inverse_upper(adjoint(np.linalg.cholesky(G)))
    except np.linalg.LinAlgError:
        return np.full_like(G, np.nan)


def eigh(G: Array) -> tuple[Array, Array]:
    with lapack_threads(G.size * G.shape[-1]):
        return np.linalg.eigh(G)


def top_eigh(G: Array, count: int) -> tuple[Array, Array]:
    if 4 * count <= len(G):
        with contextlib.suppress(np.linalg.LinAlgError), lapack_threads(len(G) ** 3):
            wanted = len(G) - count, len(G) - 1
            values, vectors = scipy.linalg.eigh(G, subset_by_index=wanted, check_finite=False)
            if len(values) == count:  # bisection can lose count in a tight cluster
                return values, vectors
    values, vectors = eigh(G)
    return values[-count:], vectors[:, -count:]


def eigvalsh(G: Array) -> Array:
    return np.linalg.eigvalsh(G)


def svd(A: Array) -> tuple[Array, Array, Array]:
    try:
        with lapack_threads(A.size * min(A.shape[-2:])):
            return np.linalg.svd(A, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer fails on rare matrices that QR steps solve
        return scipy.linalg.svd(A, full_matrices=False, lapack_driver="gesvd")


def solve(G: Array, B: Array) -> Array:
    return np.linalg.solve(G, B)


def solve_triangular(R: Array, B: Array, lower: bool = False) -> Array:
    if lower:
        return solve_triangular(np.ascontiguousarray(R[::-1, ::-1]), B[::-1])[::-1].copy()
    if len(R) <= _SUBSTITUTION_BLOCK:
        return np.linalg.solve(np.triu(R), B)  # nothing to pivot: this is back substitution
    half = len(R) // 2
    tail = solve_triangular(R[half:, half:], B[half:])
    head = solve_triangular(R[:half, :half], B[:half] - R[:half, half:] @ tail)
    return np.concatenate([head, tail])


def pivots(B: Array, count: int) -> Array:
    geqp3 = scipy.linalg.get_lapack_funcs("geqp3", (B,))
    return geqp3(B, lwork=40 * (B.shape[1] + 1))[1][:count].astype(np.int64) - 1


@kernel
def _gather_rows(A: Array, rows: Array, weights: Array, out: Array) -> None:
    for i in range(len(rows)):
        source, weight = A[rows[i]], weights[i]
        for j in range(A.shape[1]):
            out[i, j] = weight * source[j]


@kernel
def _gather_columns(A: Array, columns: Array, weights: Array, out: Array) -> None:
    for i in range(A.shape[0]):
        for j in range(len(columns)):
            out[i, j] = weights[j] * A[i, columns[j]]


def gather(A: Array, rows: Array, weights: Array) -> Array:
    if A.flags.c_contiguous:
        out = np.empty((len(rows), A.shape[1]), A.dtype)
        split(lambda i, j: _gather_rows(A, rows[i:j], weights[i:j], out[i:j]), len(out), out.size)
        return out
    out = np.empty((A.shape[1], len(rows)), A.dtype)
    split(lambda i, j: _gather_columns(A.T[i:j], rows, weights, out[i:j]), len(out), 8 * out.size)
    return out.T


def copy_scaled(A: Array, scale: float, out: Array) -> None:
    for rows in spans(len(A), _TRANSPOSED_BAND):
        out[rows] = scale * A[rows]


def minus_product(C: Array, V: Array, W: Array) -> Array:
    return C - matmul(V, cast(W, C.dtype))


def assign(out: Array, X: Array) -> None:
    out[...] = X


def copied(X: Array) -> Array:
    return X.copy(order="K")


def converted(X: Array, dtype: Any) -> Array:
    return cast(X, dtype)
