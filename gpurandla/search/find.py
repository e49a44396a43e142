"""Finds a subspace that captures a matrix, to a given rank or to a given tolerance."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import adjoint, cast, epsilon
from gpurandla.backends.costs import SPACING, Precision
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import gaussian
from gpurandla.backends.small import where_cheapest
from gpurandla.linalg.hermitian import require_hermitian
from gpurandla.linalg.orthonormalize import conditioned, orthonormalize
from gpurandla.linalg.probes import Probes, outside, sketch_with_probes
from gpurandla.operators import Operator
from gpurandla.results.lowrank import Route
from gpurandla.search.goal import Goal, Values
from gpurandla.search.iterations import (
    MAX_ITERATIONS,
    Monitor,
    block_krylov,
    power_steps,
    subspace_iteration,
)
from gpurandla.search.plan import FIRST_BLOCK, Plan
from gpurandla.search.space import (
    FULL_RESOLUTION,
    GramSpace,
    HermitianSpace,
    ImageSpace,
    SearchSpace,
)
from gpurandla.search.stopping import relative_residuals
from gpurandla.search.tolerance import Balance, Tolerance, reconciled
from gpurandla.sketches import apply_sketch

_ERROR_PROBES, _TOL_PROBES = 10, 32
_LEAST_ROOM = 96  # columns before a restart, however narrow the blocks
_ROUNDED_ITERATIONS = 20  # after these, rounding may be what holds the search back


class Found(NamedTuple):
    """A solved space, whose leading `rank` Ritz pairs are the answer."""

    space: SearchSpace
    rank: int
    route: Route
    value_error: Values  # the estimated worst relative error of a Ritz value, for each matrix
    expected_error: float | None = None  # of the approximation, where `tol` was the goal

    def residuals(self, rotation: Array | None = None) -> Values:
        space, s = self.space, self.space.s[..., : self.rank]
        found = space.final_residuals(self.rank, rotation)
        return relative_residuals(found, s, space.power, space.A.dtype, space.top)

    def error(self, distance: Array, s: Values) -> Values:
        """The relative error, from the probes' `distance` to an approximation with values s."""
        # The Ritz values left out are a sure part of it, less what squaring can leave in them.
        left_out, top = self.space.s[..., s.shape[-1] :], self.space.top
        sure = np.maximum(left_out**2 - 8 * epsilon(self.space.A.dtype) * top**2, 0).sum(axis=-1)
        error = np.maximum(to_host(distance), np.sqrt(sure))
        error = error / np.maximum(np.hypot(np.linalg.norm(s, axis=-1), error), 1e-300)
        return np.asarray(error if s.ndim > 1 else reconciled(self.expected_error, float(error)))


def find_subspace(
    A: Operator, goal: Goal, plan: Plan, key: Key, hermitian: bool = False
) -> Found | None:
    """A space whose leading Ritz vectors approximate the leading right singular vectors of A.

    None if the plan's fallback has to take over.
    """
    if goal.rank is None:
        return _grow_to_tolerance(A, goal, plan, key, hermitian)
    if (space := _start(A, goal, plan, key, hermitian)) is None:
        return None
    monitor = Monitor(goal, goal.rank, plan.width)
    if plan.precision:  # search there, and go on from its best vectors in the precision of A
        block_krylov(space, monitor, plan, _ROUNDED_ITERATIONS)
        space.solve(goal.rank, monitor.tolerance)
        V, steps = space.vectors(plan.width), space.krylov_steps
        space = _new_space(A, space.probes, goal, plan, key, hermitian)
        space.restart(orthonormalize(cast(V, A.dtype)))
        space.krylov_steps, plan = steps, replace(plan, look_every=1)
    return _refine(space, monitor, plan, _iterations(goal) - plan.power_steps)


def _start(A: Operator, goal: Goal, plan: Plan, key: Key, hermitian: bool) -> SearchSpace | None:
    """The row space of a sketch. None if that shows the plan's precision to be too low."""
    if goal.which != "LM":  # a sketch has been multiplied by A, which hides the small eigenvalues
        space = _new_space(A, _first_pass(A, goal, 0, key, True)[1], goal, plan, key, True)
        start = gaussian(A.backend, key.child("start"), (A.shape[0], plan.width), A.dtype)
        space.restart(orthonormalize(start))
        return space
    searched = A if plan.precision is None else A.rounded(plan.precision, plan.width)
    if searched is None:
        return None
    try:  # rounding would hide whether A is Hermitian
        SA, probes = _first_pass(A if hermitian else searched, goal, plan.width, key, hermitian)
    except ValueError:
        if plan.precision:  # beyond the range of float32, or not finite, which the fallback reports
            return None
        raise
    if plan.precision and not _is_clear_of(plan.precision, SA, probes.scale):
        return None
    space, block = _new_space(searched, probes, goal, plan, key, hermitian), adjoint(SA)
    block = cast(block, searched.dtype)
    block = power_steps(space, block, plan.power_steps) if plan.power_steps else conditioned(block)
    space.restart(orthonormalize(block))
    return space


def _iterations(goal: Goal) -> int:
    return MAX_ITERATIONS if goal.n_iter is None else goal.n_iter


def _first_pass(
    A: Operator, goal: Goal, width: int, key: Key, hermitian: bool
) -> tuple[Array, Probes]:
    S = goal.draw_sketch(width, A.shape[0], key) if width else None
    SA, probes = sketch_with_probes(A, S, key, _ERROR_PROBES if goal.rank else _TOL_PROBES)
    if hermitian:
        require_hermitian(probes.of(adjoint(probes.sample)), A.name, A)
    return SA, probes


def _is_clear_of(precision: Precision, SA: Array, scale: float) -> bool:
    """Whether the smallest value of the sketch, and so the remainder, stands above rounding."""
    G = where_cheapest(backend_of(SA).dense.inner(*[SA.T] * 2))
    squares = to_host(backend_of(G).dense.eigvalsh(G))
    return bool(squares[0] > max(SPACING[precision], 1e-6) * squares[-1] and 1e-20 < scale < 1e20)


def _new_space(
    A: Operator, probes: Probes, goal: Goal, plan: Plan, key: Key, hermitian: bool
) -> SearchSpace:
    most = _room(plan, plan.width if goal.rank else min(A.shape))
    if hermitian:
        return HermitianSpace(A, probes, key, most, goal.which)
    return (ImageSpace if plan.keeps_images else GramSpace)(A, probes, key, most)


def _room(plan: Plan, width: int) -> int:
    return max(plan.blocks * width, _LEAST_ROOM if plan.blocks == Plan.blocks else 0)


def _refine(
    space: SearchSpace, monitor: Monitor, plan: Plan, steps: int, is_krylov: bool = True
) -> Found:
    if plan.route == "subspace":
        subspace_iteration(space, monitor, plan, steps)
    else:
        block_krylov(space, monitor, plan, steps, is_krylov)
    space.solve(monitor.rank, monitor.tolerance)
    if monitor.goal.n_iter is None and space.is_badly_graded(monitor.rank, monitor.goal.accuracy):
        space.restart(space.vectors(space.dimension))  # Ritz vectors are graded as well as can be
        space.solve(monitor.rank, monitor.tolerance)
    space.solve(monitor.rank, _final_tolerance(space, monitor.rank))
    route = "subspace" if plan.power_steps and not space.krylov_steps else plan.route
    return Found(space, monitor.rank, route, monitor.value_error * (not space.is_complete))


def _final_tolerance(space: SearchSpace, rank: int) -> float:
    """The eigensolver's error must not show beside what is left out. A stack gets no later SVD."""
    if space.A.batch or space.dimension == rank:
        return FULL_RESOLUTION
    return max(FULL_RESOLUTION, 1e-3 * float(space.s[rank] / (space.s[rank - 1] or 1)) ** 2)


def _grow_to_tolerance(
    A: Operator, goal: Goal, plan: Plan, key: Key, hermitian: bool
) -> Found | None:
    """Grow by sketched and once-powered blocks, refine, and keep the fewest vectors that do."""
    m, limit = A.shape[0], min(A.shape)
    SA, probes = _first_pass(A, goal, min(FIRST_BLOCK, limit), key, hermitian)
    space = _new_space(A, probes, goal, plan, key, hermitian)
    tolerance = Tolerance(A, goal, probes.scale)

    def balance() -> Balance:
        resolved = tolerance.tol**2 > FULL_RESOLUTION
        space.solve(space.dimension, np.inf if resolved else FULL_RESOLUTION)
        return tolerance.balance(space.s, outside(probes.sample, space.V), space.dimension == limit)

    while True:
        V = space.V if space.dimension else None
        block = orthonormalize(adjoint(SA), against=V)
        if goal.n_iter != 0:
            block = orthonormalize(power_steps(space, block, 1), against=V)
        (space.restart if V is None else space.extend)(block)
        if (found := balance()).is_enough:
            break
        if (needed := _rank_needed(found)) > plan.give_up_rank:
            return None
        d = space.dimension
        width = min(max(FIRST_BLOCK, d // 2, min(needed - d + goal.oversample, 2 * d)), limit - d)
        SA = probes.scale * apply_sketch(goal.draw_sketch(width, m, key.child("block", d)), A)
    width = min(goal.width(found.rank, A.shape), space.dimension)
    space.most, monitor = _room(plan, width), Monitor(goal, found.rank, width)
    refined = _refine(space, monitor, plan, _iterations(goal), is_krylov=False)
    rank = min(found.rank, (found := balance()).rank)
    return refined._replace(rank=rank, expected_error=found.error(rank))


def _rank_needed(balance: Balance) -> int:
    """If all that is left were as large as the last well-resolved value: rather too low."""
    d = len(balance.kept)
    excess, each = balance.bound**2 - balance.allowed**2, balance.kept[3 * d // 4] ** 2
    return d + int(min(excess / max(each, 1e-300), 1e9))
