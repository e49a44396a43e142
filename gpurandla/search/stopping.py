"""Estimates the relative error left in a rising sequence of Ritz values.

Weyl's bound is safe, but loose unless the spectrum falls fast. Beside it stands the larger of two
guesses: the last changes continued as a geometric series, and what theory leaves after this many
iterations. The margins are empirical; tests/long/survey.py checks them.
"""

import math

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

_SLOWEST_RATE = 0.99
_STEPS_TO_FILL = 5  # after these, a Krylov space holds a cluster two blocks wide


def _ratio(last: Values, before: Values) -> Values:
    return last / np.maximum(before, 1e-300)


def _series(rate: Values) -> Values:
    """The changes still to come as a multiple of the last."""
    rate = np.minimum(rate, _SLOWEST_RATE)
    return rate / (1 - rate)


class Progress:
    """Follows the leading `rank` values of an iteration whose blocks have `width` columns."""

    def __init__(self, rank: int, width: int, method: str, eps: float, stride: int) -> None:
        self._rank, self._width, self._eps, self._stride = rank, width, eps, stride
        self._is_krylov = method == "krylov"
        self._luck = 1 + 4 / math.sqrt(rank)  # the fewer the values, the less chance evens out
        # Subspace iteration pauses while a direction that the start nearly missed catches up.
        self._margin = stride * (self._luck if self._is_krylov else 5)
        # Its single steps can also be smaller than the noise, and still add up to much more.
        self._ignored = 1 if self._is_krylov else 1 / 16
        self._seen: list[Values] = []

    def errors(self, values: Values, headroom: Values) -> tuple[Values, Values]:
        """A cautious estimate to stop by, and one from each value's own rate to steer by.

        `values` are the leading Ritz values, two blocks of them if there are as many.
        """
        s = values[..., : self._rank]
        self._seen.append(s)
        self._noise = 8 * self._eps * s[..., :1]  # no method resolves a value more finely
        self._size = np.maximum(s, np.maximum(self._noise, np.finfo(float).tiny))
        bound = np.maximum(headroom - 4 * self._noise, 0) / self._size
        done = (len(self._seen) - 1) // self._stride
        if done < 2:
            return bound, bound
        # Slow progress stands clear of noise over a long span, and a fresh stall in a short one.
        spans = {1, max(1, done // 3)}
        continued = np.max([self._continued(values, span, done) for span in spans], axis=0)
        before, last = self._changes(max(spans))
        # A value that has stopped moving altogether is believed, whatever theory allows.
        allowed = np.minimum(self._left_in_theory(values, done), 300 * self._luck * last)
        own = np.minimum(2.5 * last * _series(_ratio(last, before)), continued)
        cautious, likely = (np.minimum(bound, np.maximum(x, allowed)) for x in (continued, own))
        return cautious, likely

    def _changes(self, span: int) -> tuple[Values, Values]:
        """The relative changes over the last two stretches of `span` iterations."""
        seen = np.stack([self._seen[-1 - back * span * self._stride] for back in (2, 1, 0)])
        changes = np.maximum(abs(np.diff(seen, axis=0)) - self._ignored * self._noise, 0)
        return changes[0] / self._size, changes[1] / self._size

    def _gap_and_rate(self, values: Values, blocks: int) -> tuple[Values, Values]:
        """Each value's relative gap to the end of so many blocks, and the rate that it promises."""
        ratio = np.minimum(values[..., : blocks * self._width][..., -1:] / self._size, 1)
        chebyshev = 1 + np.sqrt(1 - ratio**2) if self._is_krylov else 1
        return 1 - ratio, (ratio / chebyshev) ** 4

    def _continued(self, values: Values, span: int, done: int) -> Values:
        """At the rate observed, but no faster than the gap to the end of the block allows."""
        before, last = self._changes(span)
        seen = _ratio(last.max(axis=-1, keepdims=True), before.max(axis=-1, keepdims=True))
        promised = self._gap_and_rate(values, 1)[1] ** span
        caution = 1.5 if self._is_krylov else 2.5  # Krylov spaces tend to beat their promise
        to_come = np.maximum(2.5 * _series(seen), caution * _series(promised))
        return self._margin * last * np.maximum(to_come, 3 if done == 2 else 0.5)

    def _left_in_theory(self, values: Values, done: int) -> Values:
        """In a cluster wider than the block, values race to the cluster and then stall.

        They start out wrong by about the gap, however quiet the last steps were.
        """
        blocks = 2 if self._is_krylov and done >= _STEPS_TO_FILL else 1
        gap, rate = self._gap_and_rate(values, blocks)
        return 5 * self._luck * gap * rate ** (done + 1 - blocks)
