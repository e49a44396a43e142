"""Block Krylov and subspace iteration."""

import numpy as np

from gpurandla.backends import to_host
from gpurandla.backends.arrays import epsilon
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.search.stopping import Progress, Values
from gpurandla.search.subspace import Subspace

METHODS = ("krylov", "subspace")
MAX_ITERATIONS = 100
_MAX_BLOCKS = 5  # then a thick restart keeps memory at O((m + n) k)


def iterate(
    space: Subspace, rank: int, width: int, method: str, accuracy: float, n_iter: int | None
) -> Values:
    """Improve the leading `rank` Ritz values. Returns each matrix's estimated worst error.

    Expanding by the residuals of `width` Ritz vectors spans the next block of a Krylov space, and
    lets the leading ones drop out of the products once they have converged.
    """
    progress = Progress(rank, width, method, epsilon(space.A.dtype), space.stride)
    errors = np.zeros(space.s[..., :rank].shape)
    for left in range(MAX_ITERATIONS if n_iter is None else n_iter, -1, -1):
        if space.dimension == space.A.shape[1]:
            return np.zeros(errors.shape[:-1])
        first = 0
        if n_iter is None:
            parts = [space.s[..., : 2 * width], space.headroom(rank)]
            report = to_host(space.xp.concatenate(parts, axis=-1))
            errors, likely = progress.errors(report[..., :-rank], report[..., -rank:])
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
