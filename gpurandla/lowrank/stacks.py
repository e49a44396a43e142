"""The SVDs of many small matrices at once."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    diagonal_of,
    largest,
    nonzero_or_one,
    real_dtype,
    spans,
    transpose,
)
from gpurandla.backends.keys import Key
from gpurandla.io.limits import format_size
from gpurandla.linalg.orthonormalize import factor
from gpurandla.linalg.spectral import fix_signs
from gpurandla.lowrank.direct import is_small
from gpurandla.operators import Dense
from gpurandla.results.lowrank import SVDResult
from gpurandla.search.ranges import Goal, find_subspace

_BLOCKS_HELD = 12  # the workspace of one matrix, in blocks of (m + n) x width entries
_TILES_PER_PIECE = 4
_MODERATE = 1e6  # members whose sizes are within this factor of 1 can share one scale


def stacked_svd(A: Dense, goal: Goal, memory: int | None, key: Key) -> SVDResult:
    """Every matrix meets the same sketch, so none depends on its neighbours' entries."""
    if goal.rank is None:
        raise ValueError("a stack needs `rank`: `tol` would give each matrix a rank of its own")
    if goal.leaves_method_open and is_small(A, goal):  # a basis of everything is exact
        goal = dataclasses.replace(goal, oversample=min(A.shape))
    if (
        goal.n_iter is not None
    ):  # on small matrices Krylov's eigenproblems cost more than its passes
        goal = dataclasses.replace(goal, method=goal.method or "subspace")
    (m, n), batch, k, device, xp = (
        A.shape,
        A.matrix.shape[:-2],
        int(goal.rank or 0),
        A.backend.device,
        A.backend.xp,
    )
    stack, count, real = A.matrix.reshape(-1, m, n), math.prod(batch), real_dtype(A.dtype)
    each = (m * n + _BLOCKS_HELD * (m + n) * goal.width(k, A.shape)) * A.dtype.itemsize
    if memory is not None and memory < each:
        raise ValueError(
            f"memory={format_size(memory)} is too small: one matrix needs {format_size(each)}"
        )
    allowed = _TILES_PER_PIECE * device.tile_bytes if memory is None else memory // device.lanes()
    U, Vh = xp.empty((count, m, k), dtype=A.dtype), xp.empty((count, k, n), dtype=A.dtype)
    s, error, value_error = xp.empty((count, k), dtype=real), xp.empty(count), np.empty(count)

    def solve(span: slice) -> int:
        piece, scales = _normalized(stack[span], span.start, batch)
        operator = Dense(piece if m >= n else transpose(piece))
        left, values, right, error[span], value_error[span] = _tall_svds(operator, goal, key)
        U[span], Vh[span] = (
            fix_signs(left, right) if m >= n else fix_signs(transpose(right), transpose(left))
        )
        s[span] = values / scales
        return operator.passes.count

    passes = device.map_pieces(
        solve, list(spans(count, min(allowed // each, -(-count // device.lanes()))))
    )
    return SVDResult(
        U=U.reshape(*batch, m, k),
        s=s.reshape(*batch, k),
        Vh=Vh.reshape(*batch, k, n),
        error=error.reshape(batch),
        converged=device.to_device(goal.verdict(value_error.reshape(batch), None, A.dtype)),
        n_passes=max(passes),
        seed=key.seed,
    )


def _normalized(piece: Array, first: int, batch: tuple[int, ...]) -> tuple[Array, Any]:
    """The piece with contiguous members of moderate size, and what each was multiplied by."""
    backend = Dense(piece).backend
    if not transpose(piece).flags.c_contiguous:
        piece = backend.xp.ascontiguousarray(piece)
    sizes = to_host(largest(piece, axis=(1, 2))).astype(np.float64)
    if not np.isfinite(sizes).all():
        index = np.unravel_index(first + int(np.isfinite(sizes).argmin()), batch)
        raise ValueError(f"A must be finite, but A[{', '.join(map(str, index))}] holds NaN or inf")
    if (
        (sizes == 0) | ((sizes > 1 / _MODERATE) & (sizes < _MODERATE))
    ).all() and sizes.max() < 1e3 * sizes[sizes > 0].min(initial=np.inf):
        return piece, 1.0
    exponents = np.maximum(np.frexp(sizes)[1], np.finfo(piece.dtype).minexp)
    scales = backend.device.to_device(2.0 ** -exponents[:, None])
    return piece * cast(scales[..., None], real_dtype(piece.dtype)), scales


def _tall_svds(A: Dense, goal: Goal, key: Key) -> tuple[Array, Array, Array, Array, Any]:
    space, k, value_error = find_subspace(A, goal, key)
    # The images of Ritz vectors are orthogonal to rounding, so R is diagonal and needs no SVD,
    # which CuPy would run one matrix at a time.
    xp, (Q, R) = A.backend.xp, factor(space.images(k))
    sizes = abs(diagonal_of(R))
    order = xp.argsort(-sizes, axis=-1)
    s = xp.take_along_axis(sizes, order, -1)
    U = Q.times(xp.take_along_axis(xp.broadcast_to(xp.eye(k), R.shape), order[:, None, :], -1))
    Vh = adjoint(xp.take_along_axis(space.vectors(k), order[:, None, :], -1))
    error = space.checked_error(U, cast(s, real_dtype(A.dtype))[..., None] * Vh)
    total = xp.hypot(xp.sqrt((s * s).sum(axis=-1)), error)
    return U, s / space.scale, Vh, error / nonzero_or_one(total), value_error
