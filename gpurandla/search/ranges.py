"""Finds a subspace that captures a matrix, to a given rank or to a given tolerance."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import adjoint, epsilon, norm
from gpurandla.backends.keys import Key
from gpurandla.errors import warn_unconverged
from gpurandla.linalg.orthonormalize import orthonormalize, orthonormalize_roughly
from gpurandla.linalg.probes import Probes, sketch_with_probes, upper_bound
from gpurandla.linalg.spectral import smallest_rank
from gpurandla.operators import Operator, entries_of
from gpurandla.search.krylov import METHODS, iterate
from gpurandla.search.subspace import Subspace
from gpurandla.sketches import SKETCHES, Sketch, apply_sketch

_PROBES = 10
_FIRST_BLOCK = 32
_CLEAR_OF_SINGLE = 1e-3
_ROUNDING_FLOOR = 20  # in units of eps: below this a remainder is rounding error


@dataclass(frozen=True)
class Goal:
    """What the caller asked of a low-rank method. None means that the choice is ours."""

    rank: int | None = None
    tol: float | None = None
    accuracy: float = 1e-2
    n_iter: int | None = None
    oversample: int = 10
    method: str | None = None
    sketch: str | None = None
    known_norm: float | None = None  # the Frobenius norm of A, if the caller has it

    def checked(self, shape: tuple[int, ...]) -> "Goal":
        checks.rank_or_tol(self.rank, self.tol, shape)
        checks.fraction("accuracy", self.accuracy)
        checks.integer("oversample", self.oversample, 0)
        if self.n_iter is not None:
            checks.integer("n_iter", self.n_iter, 0)
        checks.choice("method", self.method, (None, *METHODS))
        checks.choice("sketch", self.sketch, (None, *SKETCHES))
        return self

    @property
    def leaves_method_open(self) -> bool:
        return self.method is None and self.sketch is None and self.n_iter is None

    def width(self, rank: int, shape: tuple[int, ...]) -> int:
        return int(min(rank + self.oversample, *shape))

    def draw_sketch(self, d: int, n: int, key: Key) -> Sketch:
        return SKETCHES[self.sketch or "gaussian"](d, n, rng=key)

    def verdict(self, value_error: Any, error: Any, dtype: Any) -> Any:
        """Whether each matrix met the goal; warns if one did not. A fixed `n_iter` sets none."""
        accurate = (np.asarray(value_error) <= self.accuracy) | (self.n_iter is not None)
        if not accurate.all():
            warn_unconverged(
                f"values may still be off by {np.max(value_error):.1e}, above "
                f"accuracy={self.accuracy:g}; raise `oversample` or `accuracy`, or fix `n_iter`"
            )
        if (
            self.tol is not None
            and self.tol < _ROUNDING_FLOOR * epsilon(dtype)
            and error > self.tol
        ):
            warn_unconverged(
                f"tol={self.tol:g} is below what {dtype} can reach (error {float(error):.1e}); "
                "raise `tol` or use double precision"
            )
            return False
        return accurate if accurate.ndim else bool(accurate)


class Found(NamedTuple):
    space: Subspace
    rank: int
    value_error: Any  # the estimated worst relative error of a Ritz value, for each matrix


def find_subspace(
    A: Operator, goal: Goal, key: Key, kind: type[Subspace] = Subspace, may_round: bool = False
) -> Found:
    """A space whose leading Ritz vectors approximate the leading right singular vectors of A.

    With `may_round` the space can be in single precision although A is not.
    """
    if goal.rank is None:
        return _find_by_tolerance(A, goal, key, kind)
    rank, width = int(goal.rank), goal.width(goal.rank, A.shape)
    S = goal.draw_sketch(width, A.shape[0], key)
    rounded = _sketch_in_single(A, S, goal, key) if may_round else None
    A, SA, probes = rounded or (A, *sketch_with_probes(A, S, key, _PROBES))
    space = kind(A, probes, rank)
    block = adjoint(SA)
    if goal.method == "subspace" and goal.n_iter:  # nobody would look at the Ritz values between
        for _ in range(goal.n_iter):
            block = space.gram(orthonormalize_roughly(block))
        goal = replace(goal, n_iter=0)
    space.extend(orthonormalize(block))
    return Found(space, rank, _refine(space, rank, goal))


def _sketch_in_single(
    A: Operator, S: Sketch, goal: Goal, key: Key
) -> tuple[Operator, Array, Probes] | None:
    """None unless the accuracy, the values sought and the remainder are all clear of rounding."""
    width, dense = S.shape[0], A.backend.dense
    suits = goal.leaves_method_open and goal.accuracy >= _CLEAR_OF_SINGLE and width != goal.rank
    if not (suits and (single := A.in_single(width))):
        return None
    try:
        SA, probes = sketch_with_probes(single, S, key, _PROBES)
    except ValueError:  # beyond the range of float32, or not finite, which the next pass reports
        return None
    squares = to_host(dense.eigvalsh(dense.inner(*[SA.T] * 2)))
    is_clear = squares[0] > _CLEAR_OF_SINGLE**2 * squares[-1] and 1e-20 < probes.scale < 1e20
    return (single, SA, probes) if is_clear else None


def _refine(space: Subspace, rank: int, goal: Goal) -> Any:
    width = min(goal.width(rank, space.A.shape), space.dimension)
    return iterate(space, rank, width, goal.method or "krylov", goal.accuracy, goal.n_iter)


class Tolerance:
    """Compares what an orthogonal projection of scale * A leaves out with what `tol` allows."""

    def __init__(self, A: Operator, goal: Goal, scale: float) -> None:
        tol, total = goal.tol or 0.0, goal.known_norm
        self.eps = epsilon(A.dtype)
        self.tol = max(tol, _ROUNDING_FLOOR * self.eps)
        # With the norm of A the remainder is known exactly, unless it drowns in cancellation.
        self.total = None
        if tol**2 > 1e3 * self.eps and (A.entries or total is not None):
            self.total = scale * (entries_of(A).frobenius_norm() if total is None else total)

    def budget(self, kept: Array, outside: Array, complete: bool) -> tuple[float, float]:
        """The remainder and its allowance, from the sizes kept and the probes of the rest."""
        captured = float(norm(kept))
        if self.total is None:
            total, remainder = math.hypot(captured, float(norm(outside))), upper_bound(outside)
        else:
            total = self.total
            remainder = math.sqrt(max(total**2 - captured**2, 0) + 8 * self.eps * total**2)
        return 0.0 if complete else remainder, self.tol * total


def _find_by_tolerance(A: Operator, goal: Goal, key: Key, kind: type[Subspace]) -> Found:
    """Grow by sketched and once-powered blocks, refine, and keep the fewest vectors that do."""
    m, limit = A.shape[0], min(A.shape)
    S = goal.draw_sketch(min(_FIRST_BLOCK, limit), m, key)
    SA, probes = sketch_with_probes(A, S, key, count=32)
    space, tolerance = kind(A, probes), Tolerance(A, goal, probes.scale)

    def budget() -> tuple[float, float]:
        return tolerance.budget(space.s, space.outside(), space.dimension == limit)

    while True:
        block = orthonormalize(adjoint(SA), against=space.V)
        if goal.n_iter != 0:
            block = orthonormalize(space.gram(block), against=space.V)
        space.extend(block)
        remainder, allowed = budget()
        if remainder <= allowed:
            break
        width = min(max(_FIRST_BLOCK, space.dimension // 2), limit - space.dimension)
        SA = probes.scale * apply_sketch(
            goal.draw_sketch(width, m, key.child("block", space.dimension)), A
        )
    space.rank = rank = smallest_rank(space.s, remainder, allowed)
    value_error = _refine(space, rank, goal)
    return Found(space, min(rank, smallest_rank(space.s, *budget())), value_error)
