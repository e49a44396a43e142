"""Random draws built from a back end's tables, so that every device makes the same ones."""

from typing import Any

import numpy as np

from gpurandla.backends import Array, Backend, backend_of
from gpurandla.backends.arrays import added, nonzero_or_one, real_dtype, spans
from gpurandla.backends.keys import Key


def uniform(backend: Backend, key: Key, count: int, start: int = 0) -> Array:
    """Float64 numbers in [0, 1) with 53 random bits."""
    words = backend.random.table(key, "uniform", (count, 2), np.float64, start)
    return backend.xp.minimum(words[:, 0] + (words[:, 1] - 0.5) * 2.0**-32, 1 - 2.0**-53)


def permutation(backend: Backend, key: Key, count: int) -> Array:
    # Sorting random bits above the index breaks ties the same way in every sorting routine.
    xp, bits = backend.xp, max(1, (count - 1).bit_length())
    ranks = (uniform(backend, key, count) * 2.0 ** (62 - bits)).astype(np.int64)
    return xp.sort(ranks << bits | xp.arange(count)) & ((1 << bits) - 1)


def gaussian(backend: Backend, key: Key, shape: tuple[int, int], dtype: Any) -> Array:
    """Independent normal entries of unit variance; complex ones for a complex dtype."""
    if np.dtype(dtype).kind != "c":
        return backend.random.table(key, "normal", shape, dtype)
    wide = (shape[0], 2 * shape[1])
    return backend.random.table(key, "normal", wide, real_dtype(dtype), 0, 0.5**0.5).view(dtype)


class Sampler:
    """Draws indices with replacement, in proportion to non-negative weights."""

    def __init__(self, weights: Array) -> None:
        self.backend = backend_of(weights)
        xp = self.backend.xp
        weights = xp.where(weights.max() > 0, weights, 1.0)  # all zero: any index will do
        self._cumulative = xp.cumsum(weights)
        self.probabilities = weights / self._cumulative[-1]

    def at(self, quantiles: Array) -> Array:
        xp = self.backend.xp
        found = xp.searchsorted(self._cumulative, quantiles * self._cumulative[-1], side="right")
        return xp.minimum(found, len(self._cumulative) - 1)

    def draw(self, key: Key, count: int, start: int = 0) -> Array:
        return self.at(uniform(self.backend, key, count, start))

    def draw_weighted(self, key: Key, count: int) -> tuple[Array, Array]:
        """Sorted indices, and the factors 1 / sqrt(count * p) that make squares unbiased."""
        xp = self.backend.xp
        indices = xp.sort(self.draw(key, count))
        return indices, 1 / xp.sqrt(count * self.probabilities[indices])

    def draw_distinct(self, key: Key, count: int, at_least: int = 1) -> tuple[Array, Array]:
        """The same with repeats merged, and padded with weights of zero. Waits for the device."""
        xp, n = self.backend.xp, len(self.probabilities)
        draws = (self.draw(key, s.stop - s.start, s.start) for s in spans(count, 1 << 22))
        hits = added(xp.bincount(drawn, minlength=n) for drawn in draws)
        drawn_first = xp.argsort((hits == 0) * n + xp.arange(n))
        indices = xp.sort(drawn_first[: max(int((hits > 0).sum()), at_least)])
        return indices, xp.sqrt(hits[indices] / nonzero_or_one(count * self.probabilities[indices]))
