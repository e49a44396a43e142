"""A right preconditioner from a sketch, which also reveals the rank."""

from typing import NamedTuple

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import (
    abs2,
    adjoint,
    double,
    epsilon,
    finite_scale,
    nonzero_or_one,
    norm,
)

_RANK_CUTOFF = 16  # in units of eps, relative to the largest singular value
_CHOLESKY_LIMIT = 1e14  # the squared condition number up to which a Gram matrix will do


class Preconditioner(NamedTuple):
    """(S A) N has orthonormal columns, as many as the rank. `null` spans the null space of A."""

    N: Array
    null: Array
    lengths: Array  # of the columns of S A


def preconditioner(SA: Array, name: str, terms: float = 1.0) -> Preconditioner:
    """Columns are brought to one length first, so that a small one is not taken for lost rank.

    `terms` is how many rows went into each row of S A; its rounding error grows with their root.
    """
    backend, cutoff = backend_of(SA), epsilon(SA.dtype) * max(_RANK_CUTOFF, 4 * terms**0.5)
    xp, dense, n = backend.xp, backend.dense, SA.shape[1]
    finite_scale(SA, name)
    lengths = nonzero_or_one(norm(SA, 0))
    B, limit = double(SA) / lengths, min(_CHOLESKY_LIMIT, cutoff**-2 / n)
    X = dense.inverse_cholesky(dense.inner(B, B))
    if float(abs2(X).sum()) < limit / 10:
        return Preconditioner(X / lengths[:, None], X[:, :0], lengths)
    R = xp.zeros((n, n), dtype=B.dtype)
    R[: len(B)] = xp.linalg.qr(B, mode="r")
    X = dense.inverse_upper(R)
    if float(abs2(X).sum()) < cutoff**-2 / n:
        return Preconditioner(X / lengths[:, None], X[:, :0], lengths)
    _, s, Vh = dense.svd(R)
    rank, V = int((s > cutoff * s[0]).sum()), adjoint(Vh) / lengths[:, None]
    return Preconditioner(V[:, :rank] / s[:rank], V[:, rank:], lengths)
