"""Decompositions of small matrices and of factors, and the convention for signs."""

from typing import Any

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import adjoint, cast, conj, diagonal_of, epsilon, nonzero_or_one
from gpurandla.linalg.orthonormalize import factor

_RESOLVED = 1e-4  # below this share of the largest, an eigenvalue has lost too many digits


def gram_svd(T: Array, graded_rank: int | None = None) -> tuple[Array, Array]:
    """Descending singular values and right singular vectors of Y, from T = Y^H Y.

    If the columns of Y decrease in step with its singular values, T still holds the small ones to
    the precision of Y. With `graded_rank` that many are recovered, through a scaled square root.
    """
    backend = backend_of(T)
    xp, (squares, W) = backend.xp, backend.dense.eigh(T)
    s, W = xp.sqrt(xp.maximum(squares[..., ::-1], 0)), xp.ascontiguousarray(W[..., ::-1])
    if graded_rank is None:
        return s, W
    unresolved = squares[..., -graded_rank] < _RESOLVED * squares[..., -1]
    if T.ndim == 2:
        return _graded_svd(T, squares) if bool(unresolved) else (s, W)
    (members,) = xp.nonzero(unresolved)
    if len(members):
        s[members], W[members] = _graded_svd(T[members], squares[members])
    return s, W


def _graded_svd(T: Array, squares: Array) -> tuple[Array, Array]:
    backend = backend_of(T)
    xp = backend.xp
    floor = epsilon(np.float64) * squares[..., -1:]
    lengths = nonzero_or_one(xp.sqrt(xp.maximum(diagonal_of(T).real, floor)))
    squares, W = backend.dense.eigh(T / lengths[..., None] / lengths[..., None, :])
    root = xp.sqrt(xp.maximum(squares, 0))[..., None] * adjoint(W) * lengths[..., None, :]
    _, s, Wh = backend.dense.svd(root)
    return s, adjoint(Wh)


def svd_of_product(Y: Array, Vh: Array, rank: int | None = None) -> tuple[Array, Array, Array]:
    """The leading SVD of Y @ Vh, for a tall Y of moderate size and orthonormal rows Vh."""
    Q, R = factor(Y)
    W, s, Xh = backend_of(R).dense.svd(R)
    W, Vh = fix_signs(W[..., :rank], cast(Xh[..., :rank, :], Y.dtype) @ Vh)
    return Q.times(W), s[..., :rank], Vh


def fix_signs(U: Array, Vh: Array) -> tuple[Array, Array]:
    """Make the largest entry of each row of Vh real and positive, and keep U @ Vh."""
    xp = backend_of(Vh).xp
    sizes = abs(Vh)
    # The first of those that tie to rounding, so that symmetric vectors get the same sign too.
    ties = sizes >= sizes.max(axis=-1, keepdims=True) * (1 - 8 * epsilon(Vh.dtype))
    first = ties.argmax(axis=-1)[..., None]
    peaks = nonzero_or_one(xp.take_along_axis(Vh, first, axis=-1))
    phases = peaks / abs(peaks)
    Vh = Vh * conj(phases)
    if Vh.dtype.kind == "c":
        Vh = xp.where(xp.arange(Vh.shape[-1]) == first, abs(Vh), Vh)
    return U * phases[..., None, :, 0], Vh


def fix_column_signs(V: Array) -> Array:
    return fix_signs(V[:0], V.T)[1].T


def pseudo_reciprocal(s: Array, dtype: Any) -> Array:
    """1/s for descending singular values, and zero for those that rounding in `dtype` made."""
    return (s > 8 * epsilon(dtype) * s[0]) / nonzero_or_one(s)


def tail_norms(s: Array) -> Array:
    """tails[k] is the norm of s[k:], for k up to and including len(s)."""
    xp = backend_of(s).xp
    squares = xp.concatenate([xp.zeros(1), cast(s[::-1], np.float64) ** 2])
    return xp.sqrt(xp.cumsum(squares))[::-1]


def smallest_rank(s: Array, remainder: float, allowed: float) -> int:
    """The fewest values to keep so that the rest, with `remainder`, stay within `allowed`."""
    too_few = int((tail_norms(s) ** 2 + remainder**2 > allowed**2).sum())
    return min(max(too_few, 1), len(s))
