"""Decides when an iteration looks at its progress, since every look waits for the device."""

import math

from gpurandla.backends import Array, backend_of, to_host

_FIRST, _LONGEST = 2, 32


class Checkpoints:
    """Looks when the rate so far predicts that the target is met, and records what it sees."""

    def __init__(self, history: list[float]) -> None:
        self.history, self._due, self._last = history, _FIRST, (0, math.inf)

    def is_due(self, iteration: int) -> bool:
        return iteration >= self._due

    def reached(self, iteration: int, residual: Array, excess: Array) -> bool:
        """`excess` is the factor by which the worst column is still above its target."""
        seen, gap = map(float, to_host(backend_of(excess).xp.stack([residual, excess])))
        self.history.append(seen)
        (before, old_gap), self._last = self._last, (iteration, gap)
        steps = min(iteration, _LONGEST)
        if 1 < gap < old_gap < math.inf:
            needed = math.log(gap) * (iteration - before) / math.log(old_gap / gap)
            steps = min(math.ceil(0.8 * needed), 2 * iteration, _LONGEST)
        self._due = iteration + steps
        return not gap > 1  # NaN stops too, and fails the caller's check of the true residual
