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

    The estimate is the smaller of Weyl's bound and an extrapolation of the last changes. The
    latter sums a geometric series, with a margin for flat spectra, where the rate keeps slowing.
    """

    def __init__(self, eps: float, stride: int) -> None:
        self._eps, self._stride = eps, stride
        self._seen: list[_Values] = []
        self._changes: list[_Values] = []

    def errors(self, s: _Values, headroom: _Values) -> tuple[_Values, _Values]:
        """A cautious estimate to stop by, and one from each value's own rate to steer by."""
        noise = 8 * self._eps * s[..., :1]  # no method resolves a value more finely than this
        size = np.maximum(s, np.maximum(noise, np.finfo(float).tiny))
        bound = np.maximum(headroom - 4 * noise, 0) / size
        if len(self._seen) >= self._stride:
            self._changes.append(np.maximum(abs(s - self._seen[-self._stride]) - noise, 0) / size)
        self._seen.append(s)
        if len(self._changes) <= self._stride:
            return bound, bound
        before, last = self._changes[-1 - self._stride], self._changes[-1]
        together = _series(last.max(axis=-1, keepdims=True), before.max(axis=-1, keepdims=True))
        least = 3 if len(self._changes) <= 2 * self._stride else 0.5  # the first rate flatters
        cautious, own = last * np.maximum(together, least), last * _series(last, before)
        return np.minimum(bound, cautious), np.minimum(bound, np.minimum(own, cautious))


def _series(last: _Values, before: _Values) -> _Values:
    """The sum of the changes still to come, as a multiple of the last one."""
    rate = np.minimum(last / np.maximum(before, 1e-300), 0.99)
    return 2.5 * rate / (1 - rate)


def iterate(
    space: Subspace, rank: int, width: int, method: str, accuracy: float, n_iter: int | None
) -> _Values:
    """Improve the leading `rank` Ritz values. Returns each matrix's estimated worst error.

    Expanding by the residuals of `width` Ritz vectors spans the next block of a Krylov space, and
    lets the leading ones drop out of the products once they have converged.
    """
    n, xp, progress = space.A.shape[1], space.xp, Progress(epsilon(space.A.dtype), space.stride)
    errors = np.zeros(space.s[..., :rank].shape)
    for left in range(MAX_ITERATIONS if n_iter is None else n_iter, -1, -1):
        if space.dimension == n:
            return np.zeros(errors.shape[:-1])
        first = 0
        if n_iter is None:
            report = xp.stack([space.s[..., :rank], space.headroom(rank)])
            errors, likely = progress.errors(*to_host(report))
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
