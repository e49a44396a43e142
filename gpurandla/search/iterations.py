"""Block Krylov and subspace iteration (Musco and Musco; Halko, Martinsson and Tropp)."""

import numpy as np

from gpurandla.backends import Array
from gpurandla.linalg.orthonormalize import conditioned, orthonormalize, orthonormalize_roughly
from gpurandla.search.goal import Goal, Values, judged_residuals
from gpurandla.search.plan import Plan
from gpurandla.search.space import SearchSpace
from gpurandla.search.stopping import relative_residuals, rounding_residuals, value_errors
from gpurandla.tracing import phase

MAX_ITERATIONS = 100
_NEAR = 10  # within this factor of the goal, one more iteration may do


class Monitor:
    """Looks at the leading `rank` Ritz pairs of a space, and compares them with the goal."""

    def __init__(self, goal: Goal, rank: int, width: int) -> None:
        self.goal, self.rank, self.width = goal, rank, width
        self.tolerance = min(goal.accuracy, goal.residual or 1) / 100  # for the eigensolver
        self.value_error: Values = np.zeros(())
        self.excess = np.inf  # the factor by which the worst pair missed the goal
        self.settled = 0  # leading pairs that need no more work
        self._before: Values | float = np.inf

    def is_done(self, space: SearchSpace) -> bool:
        space.solve(self.rank, self.tolerance)
        errors = value_errors(space, self.rank, self.width)
        self.value_error, excess = errors.max(axis=-1), errors / self.goal.accuracy
        # A pair leaves the block once all that it can still gain is small beside the last value.
        s = space.s[..., : self.rank]
        work = excess * (s / np.maximum(s.min(axis=-1, keepdims=True), 1e-100)) ** 2
        if self.goal.residual:
            loose = self._residual_excess(space, self.goal.residual)
            excess, work = np.maximum(excess, loose), np.maximum(work, loose)
        self.excess = float(excess.max())
        unsettled = (work > min(1, self.excess / 2)).reshape(-1, self.rank).any(axis=0)
        self.settled = int(unsettled.argmax())
        return self.excess <= 1

    def steps_to_next_look(self, plan: Plan) -> int:
        return 1 if self.excess < _NEAR else plan.look_every

    def _residual_excess(self, space: SearchSpace, target: float) -> Values:
        """Aims at half the target, since probes can understate a residual."""
        found, s = space.residuals[..., : self.rank], space.s[..., : self.rank]
        dtype = space.A.dtype
        stalled = (found <= 8 * rounding_residuals(space, self.rank)) & (found > self._before / 2)
        self._before = found
        relative = relative_residuals(found, s, space.power, dtype, space.top)
        return np.where(stalled, 0, 2 * judged_residuals(relative, s, dtype) / target)


def power_steps(space: SearchSpace, block: Array, count: int) -> Array:
    for _ in range(count):
        block = space.apply(orthonormalize_roughly(block))
    space.power_steps += count
    return block


def subspace_iteration(space: SearchSpace, monitor: Monitor, plan: Plan, steps: int) -> None:
    """Replace the basis by M times its leading Ritz vectors."""
    looks = monitor.goal.n_iter is None
    while not space.is_complete and not (looks and monitor.is_done(space)) and steps:
        count = min(monitor.steps_to_next_look(plan), steps) if looks else steps
        space.solve(monitor.rank, monitor.tolerance)
        block = power_steps(space, space.powered_vectors(slice(monitor.width)), count - 1)
        space.restart(orthonormalize(block))
        space.power_steps, steps = space.power_steps + 1, steps - count


def block_krylov(
    space: SearchSpace, monitor: Monitor, plan: Plan, steps: int, is_krylov: bool = True
) -> None:
    """Add M times the last block, or M times the Ritz vectors that have yet to settle.

    While none has, and the space `is_krylov`, both span the same, and the first needs no Ritz step.
    """
    width, looks = monitor.width, monitor.goal.n_iter is None
    due = plan.look_every if plan.look_every > 1 and is_krylov else 0
    for done in range(steps + 1):
        looked = looks and done in (due, steps)
        if space.is_complete or (looked and monitor.is_done(space)) or done == steps:
            return
        due += monitor.steps_to_next_look(plan) * looked
        room = space.A.shape[1] - space.dimension
        if not is_krylov or (looked and (monitor.settled or space.last != width)):
            space.solve(monitor.rank, monitor.tolerance)
            block = space.powered_vectors(slice(max(monitor.settled, width - room), width))
        else:
            block = space.powered_last(min(space.last, room))
        with phase("orthonormalize"):
            block = orthonormalize(conditioned(block, against=space.V), against=space.V)
        if space.dimension + block.shape[-1] > space.most:
            space.solve(monitor.rank, monitor.tolerance)
            space.compress(max(space.dimension // 2, width))
        space.extend(block)
        space.krylov_steps, is_krylov = space.krylov_steps + 1, True
