"""Block Krylov and subspace iteration, and the rule that says when to stop them."""

import numpy as np
from numpy.typing import NDArray

from gpurandla.backends import to_host
from gpurandla.backends.arrays import epsilon
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.linalg.subspace import Subspace

_Values = NDArray[np.float64]

METHODS = ("krylov", "subspace")
MAX_ITERATIONS = 100
_MAX_BLOCKS = 5  # then a thick restart keeps memory at O((m + n) k)


class Progress:
    """Estimates the relative error left in each of a rising sequence of Ritz values.

    The estimate is the smaller of Weyl's bound and an extrapolation of the last changes as a
    geometric series. Its rate is the one observed, but no better than theory allows for the gap
    to the end of the block: a cluster wider than the block converges fast at first, then stalls.
    """

    def __init__(self, eps: float, stride: int, method: str) -> None:
        self._eps, self._stride, self._method = eps, stride, method
        # Subspace iteration pauses while a direction that the start nearly missed catches up.
        self._margin = stride * (5 if method == "subspace" else 1)
        # Its single steps can also be smaller than the noise, and still add up to much more.
        self._ignored = 1 / 16 if method == "subspace" else 1
        self._seen: list[_Values] = []

    def _promised_rate(self, ratio: _Values) -> _Values:
        """For one iteration, given the last value of the block over the value in question."""
        if self._method == "subspace":
            return ratio**4
        return (ratio / (1 + np.sqrt(1 - ratio**2))) ** 4  # Chebyshev's

    def errors(self, block: _Values, headroom: _Values) -> tuple[_Values, _Values]:
        """A cautious estimate to stop by, and one from each value's own rate to steer by."""
        s = block[..., : headroom.shape[-1]]
        noise = 8 * self._eps * s[..., :1]  # no method resolves a value more finely than this
        size = np.maximum(s, np.maximum(noise, np.finfo(float).tiny))
        bound = np.maximum(headroom - 4 * noise, 0) / size
        self._seen.append(s)
        done = (len(self._seen) - 1) // self._stride
        if done < 2:
            return bound, bound
        steps = max(1, done // 3)  # slow progress is measured over a longer span, clear of noise
        older, old = (self._seen[-1 - back * steps * self._stride] for back in (2, 1))
        before, last = (
            np.maximum(abs(b - a) - self._ignored * noise, 0) / size
            for a, b in ((older, old), (old, s))
        )
        seen = _ratio(last.max(axis=-1, keepdims=True), before.max(axis=-1, keepdims=True))
        promised = self._promised_rate(np.minimum(block[..., -1:] / size, 1)) ** steps
        least = 3 if done == 2 else 0.5  # the first rate flatters
        cautious = self._margin * last * np.maximum(_series(np.maximum(seen, promised)), least)
        own = np.minimum(last * _series(_ratio(last, before)), cautious)
        return np.minimum(bound, cautious), np.minimum(bound, own)


def _ratio(last: _Values, before: _Values) -> _Values:
    return last / np.maximum(before, 1e-300)


def _series(rate: _Values) -> _Values:
    """The changes still to come as a multiple of the last, with a margin for a slowing rate."""
    rate = np.minimum(rate, 0.99)
    return 2.5 * rate / (1 - rate)


def iterate(
    space: Subspace, rank: int, width: int, method: str, accuracy: float, n_iter: int | None
) -> _Values:
    """Improve the leading `rank` Ritz values. Returns each matrix's estimated worst error.

    Expanding by the residuals of `width` Ritz vectors spans the next block of a Krylov space, and
    lets the leading ones drop out of the products once they have converged.
    """
    n, xp, progress = (
        space.A.shape[1],
        space.xp,
        Progress(epsilon(space.A.dtype), space.stride, method),
    )
    errors = np.zeros(space.s[..., :rank].shape)
    for left in range(MAX_ITERATIONS if n_iter is None else n_iter, -1, -1):
        if space.dimension == n:
            return np.zeros(errors.shape[:-1])
        first = 0
        if n_iter is None:
            report = to_host(xp.concatenate([space.s[..., :width], space.headroom(rank)], axis=-1))
            errors, likely = progress.errors(report[..., :width], report[..., width:])
            unsettled = (likely > min(accuracy, likely.max() / 2)).reshape(-1, rank).any(axis=0)
            first = int(unsettled.argmax())
        if not left or (n_iter is None and errors.max() <= accuracy):
            break
        if method == "subspace":
            space.restart(orthonormalize(space.powered(slice(width))))
            continue
        block = space.residual_block(slice(first, width))
        if space.dimension + block.shape[-1] > max(_MAX_BLOCKS * width, 96):
            space.compress(space.dimension // 2)
        space.extend(block)
    return np.asarray(errors.max(axis=-1))
