"""Compares what an approximation leaves out with what `tol` allows."""

import math
from typing import NamedTuple

import numpy as np

from gpurandla.backends import Array
from gpurandla.backends.arrays import epsilon
from gpurandla.linalg.probes import estimate_with_bound
from gpurandla.operators import Operator, entries_of
from gpurandla.search.goal import ROUNDING_FLOOR, Goal, Values


def reachable_tol(goal: Goal, dtype: object) -> float:
    """Below this, more vectors would only describe rounding error."""
    return max(goal.tol or 0.0, ROUNDING_FLOOR * epsilon(dtype))


def smallest_rank(s: Values, remainder: float, allowed: float) -> int:
    """The fewest values to keep so that the rest, with `remainder`, stay within `allowed`."""
    tails = np.cumsum(np.r_[0, s[::-1]].astype(np.float64) ** 2)
    return min(max(int((tails + remainder**2 > allowed**2).sum()), 1), len(s))


class Balance(NamedTuple):
    """Frobenius norms, for an orthogonal projection whose parts have the sizes `kept`."""

    kept: Values
    remainder: float  # what the projection leaves out
    bound: float  # a number that the remainder is unlikely to exceed
    total: float
    allowed: float

    @property
    def is_enough(self) -> bool:
        return self.bound <= self.allowed

    @property
    def rank(self) -> int:
        return smallest_rank(self.kept, self.bound, self.allowed)

    def error(self, rank: int) -> float:
        return math.hypot(self.remainder, *self.kept[rank:]) / (self.total or 1.0)


class Tolerance:
    def __init__(self, A: Operator, goal: Goal, scale: float) -> None:
        tol, total = goal.tol or 0.0, goal.known_norm
        self.eps, self.total = epsilon(A.dtype), None
        self.tol = reachable_tol(goal, A.dtype)
        # With the norm of A the remainder is known exactly, unless it drowns in cancellation.
        if tol**2 > 1e3 * self.eps and (A.entries or total is not None):
            self.total = scale * (entries_of(A).frobenius_norm() if total is None else total)

    def balance(self, kept: Values, outside: Array, complete: bool) -> Balance:
        """`outside` holds the probes of the remainder of scale * A."""
        captured = math.hypot(*kept)
        if (total := self.total) is None:
            remainder, bound = estimate_with_bound(outside)
            total = math.hypot(captured, remainder)
        else:
            remainder = math.sqrt(max(total**2 - captured**2, 0))
            bound = math.hypot(remainder, math.sqrt(8 * self.eps) * total)
        left = (0.0, 0.0) if complete else (remainder, bound)
        return Balance(kept, *left, total, self.tol * total)


def reconciled(expected: float | None, probed: float) -> float:
    """The error of a result by `tol`.

    The balance is far more precise than a few probes, but it trusts the arithmetic. Probes of the
    factors themselves overrule it where they differ by more than chance allows.
    """
    return expected if expected is not None and probed / 2 <= expected <= 2 * probed else probed
