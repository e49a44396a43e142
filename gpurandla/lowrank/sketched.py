"""Low-rank approximation in time linear in the entries (Clarkson and Woodruff)."""

import math
from typing import Any, Literal

from gpurandla import checks
from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, double
from gpurandla.backends.keys import Rng, as_key
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.linalg.probes import sketch_with_probes
from gpurandla.linalg.spectral import pseudo_reciprocal
from gpurandla.lowrank.leading import leading_svd
from gpurandla.lowrank.projection import svd_of_projection
from gpurandla.operators import Dense, Operator, as_operator, public, scheduled
from gpurandla.operators.blocked import in_tiles
from gpurandla.results.lowrank import SVDResult
from gpurandla.search.goal import Goal
from gpurandla.sketches import (
    SKETCHES,
    Gaussian,
    Sketch,
    SketchName,
    apply_sketch,
    apply_transposed,
)


@public
@scheduled
def sketched_svd(
    A: Any,
    rank: int,
    *,
    eps: float = 0.5,
    method: Literal["two_sided", "projection"] = "two_sided",
    sketch: SketchName = "countsketch",
    rng: Rng = None,
) -> SVDResult:
    """An approximation within 1 + eps times the best Frobenius error, with constant probability.

    Parameters
    ----------
    A : matrix or operator, (m, n)
    rank : int
    eps : float
        Sets the sketch sizes: S has about rank (1 + 2/eps) + min(rank^2, 100) rows, and R has
        1 + 2/eps times as many columns. These are practical sizes; the proofs ask for more.
    method : {"two_sided", "projection"}
        "two_sided" takes Y, the best rank-k part of AR (SAR)^+ SAR, and returns Y (SAR)^+ SA.
        "projection" returns the best rank-k matrix in the row space of SA, which is more accurate
        and costs a full product with A.
    sketch : str
        If a few rows hold most of A, CountSketch can merge two of them; "sparse_sign" does not.

    Notes
    -----
    Costs O(nnz(A)) + (m + n) poly(rank / eps). `.converged` only says that the method ran, since
    the best error is unknown: judge by `.error`.

    Examples
    --------
    >>> gr.sketched_svd(np.ones((800, 200)), 1, rng=0).s.round(6)
    array([400.])
    """
    A, key = as_operator(A), as_key(rng, "sketched_svd")
    rank, (m, n) = checks.integer("rank", rank, 1, min(A.shape)), A.shape
    growth = 1 + 2 / checks.number("eps", eps)
    checks.choice("method", method, ("two_sided", "projection"))
    checks.choice("sketch", sketch, SKETCHES)
    d = math.ceil(rank * growth) + min(rank**2, 100) + 10
    # Where there is nothing to compress, hashing could only lose rows.
    S = SKETCHES[sketch](d, m, rng=key) if d < min(m, n) else Gaussian(min(m, n), m, rng=key)
    SA, probes = sketch_with_probes(A, S, key)
    if method == "two_sided" and (wide := math.ceil(d * growth)) < n:
        R = SKETCHES[sketch](wide, n, rng=key.child("right"))
        Y, right = _two_sided(A, SA, R, probes.scale)
    else:
        V = orthonormalize(adjoint(SA))
        Y, right = A.matmat(probes.scale * V), adjoint(V)
    Z = leading_svd(Dense(Y), Goal(rank, accuracy=1e-3), key).U
    return svd_of_projection(A, Z, cast(A.backend.dense.inner(Z, Y), A.dtype) @ right, probes, key)


def _two_sided(A: Operator, SA: Array, R: Sketch, scale: float) -> tuple[Array, Array]:
    """With SAR = W s P^H: the factors A R P and s^+ W^H S A."""
    W, s, Ph = A.backend.dense.svd(double(apply_sketch(R, Dense(SA.T)).T))
    inverse = pseudo_reciprocal(s, A.dtype)
    P = cast(scale * adjoint(Ph) * (inverse > 0), A.dtype)
    if A.storage == "sparse":  # cheaper than making the mostly empty A R dense
        Y = A.matmat(apply_transposed(R, Dense(P)))
    else:  # in tiles, as A R itself would be the largest array of all
        tiles = in_tiles(A, row_bytes=R.shape[0])
        Y = tiles.blocks.stack(
            lambda block, _: block.backend.dense.matmul(apply_sketch(R, block.T).T, P)
        )
    return Y, cast(inverse[:, None] * adjoint(W), A.dtype) @ SA
