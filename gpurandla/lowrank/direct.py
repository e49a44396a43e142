"""Direct SVDs, for when they cost less than iterating."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    conj,
    double,
    epsilon,
    finite_scale,
    nonzero_or_one,
    norm,
    real_dtype,
    transpose,
)
from gpurandla.linalg.spectral import fix_signs, smallest_rank, svd_of_product
from gpurandla.operators import Operator, tall
from gpurandla.operators.distributed import is_distributed
from gpurandla.search.ranges import Goal
from gpurandla.tracing import phase

_COPIED_ENTRIES = 1 << 19
_SMALL = 64  # a short side up to which LAPACK beats the set-up of an iteration


class Factors(NamedTuple):
    U: Array
    s: Array
    Vh: Array
    error: Array
    value_error: Any = 0.0


def on_tall_side(A: Operator, decompose: Callable[[Operator], Any]) -> Any:
    """The `Factors` of A, or None, from a method that wants no more columns than rows."""
    if A.shape[0] >= A.shape[1]:
        return decompose(A)
    if not (flipped := decompose(A.T)):
        return None
    if is_distributed(flipped.U):  # the peaks alone decide the phases
        identity = A.backend.xp.eye(len(flipped.s), dtype=A.dtype)
        phases, _ = fix_signs(identity, tall.peak_rows(flipped.U).T)
        return flipped._replace(U=flipped.Vh.T @ phases, Vh=tall.times(flipped.U, conj(phases)).T)
    U, Vh = fix_signs(transpose(flipped.Vh), transpose(flipped.U))
    return flipped._replace(U=U, Vh=Vh)


def direct_svd(A: Operator, goal: Goal) -> Factors | None:
    """The exact answer, or None if iterating is cheaper."""
    m, n = max(A.shape), min(A.shape)
    width = 0 if goal.rank is None else goal.width(goal.rank, A.shape)
    # In multiply-adds. An eigendecomposition of order n takes as long as about 10 n^3.
    iterating = 6 * m * n * width + 10 * 36 * width**3 + 1e8
    gram_pays = A.storage == "dense" and goal.rank and m * n * n / 2 + 10 * n**3 < iterating
    if gram_pays and (m * n * n > 1e6 or not A.blocks.in_memory):
        found = on_tall_side(A, lambda B: _by_gram(B, goal.rank or 0))
        if found:
            return found
    return _by_lapack(A, goal) if is_small(A, goal) else None


def is_small(A: Operator, goal: Goal) -> bool:
    width = 0 if goal.rank is None else goal.width(goal.rank, A.shape)
    m, n = max(A.shape), min(A.shape)
    # The direct route makes a dense copy, which has to be small or about as large as the factors.
    affordable = m * n <= _COPIED_ENTRIES or n <= 2 * (goal.rank or 0)
    return A.blocks.in_memory and n <= max(2 * width, _SMALL) and affordable


def _by_gram(A: Operator, rank: int) -> Factors | None:
    """From A^H A in one pass; None if squaring has cost the values or the error their digits."""
    with phase("gram_svd"):
        resolution = math.sqrt(epsilon(A.dtype))
        G = A.blocks.sum(lambda block, _: tall.inner(*[block.toarray()] * 2))
        if not 1e-20 < (total := float(G.trace().real)) < 1e30:  # NaN goes on to be reported
            return None
        squares, V = A.backend.dense.top_eigh(G, rank)
        squares = to_host(squares)
        tail = total - squares.sum()
        if min(squares[0], 100 * tail) < resolution * squares[-1]:
            return None
        V = cast(V[:, ::-1].copy(), A.dtype)
        U, s, Vh = svd_of_product(A.image(V), adjoint(V))
        return Factors(U, cast(s, real_dtype(A.dtype)), Vh, math.sqrt(tail / total))


def _by_lapack(A: Operator, goal: Goal) -> Factors:
    with phase("exact_svd"):
        B = A.toarray()
        scale = finite_scale(B, A.name)
        U, s, Vh = A.backend.dense.svd(B := scale * B)
        rank = goal.rank or smallest_rank(s, 0.0, (goal.tol or 0.0) * float(norm(s)))
        U, Vh = fix_signs(U[..., :rank], Vh[..., :rank, :])
        B = B - (double(U) * s[..., None, :rank]) @ double(Vh)
        return Factors(
            U, s[..., :rank] / scale, Vh, norm(B, (-2, -1)) / nonzero_or_one(norm(s, -1))
        )
