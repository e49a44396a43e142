"""The SVDs of many small matrices at once."""

import dataclasses
import math

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import cast, moved, real_dtype, spans, transpose
from gpurandla.backends.keys import Key
from gpurandla.io.limits import format_size
from gpurandla.lowrank.factors import Factors
from gpurandla.lowrank.leading import leading_svd
from gpurandla.operators import Dense
from gpurandla.results.lowrank import Route, SVDResult
from gpurandla.search.goal import Goal, Values
from gpurandla.search.plan import make_plan

_BLOCKS_HELD = 12  # the workspace of one matrix, in blocks of (m + n) x width entries
_TILES_PER_PIECE = 4
_MODERATE = 1e6  # members whose sizes are within this factor of 1 can share one scale


def stacked_svd(A: Dense, goal: Goal, memory: int | None, key: Key) -> SVDResult:
    """Every matrix meets the same sketch, so none depends on its neighbours' entries."""
    if goal.rank is None:
        raise ValueError("a stack needs `rank`: `tol` would give each matrix a rank of its own")
    (m, n), k, count, plan = A.shape, goal.rank, math.prod(A.batch), make_plan(A, goal, "svd")
    stack, device, xp = A.matrix.reshape(-1, m, n), A.backend.device, A.backend.xp
    each = (m * n + _BLOCKS_HELD * (m + n) * plan.width) * A.dtype.itemsize
    if memory is not None and memory < each:
        raise ValueError(
            f"memory={format_size(memory)} is too small: one matrix needs {format_size(each)}"
        )
    allowed = _TILES_PER_PIECE * device.tile_bytes if memory is None else memory // device.lanes()
    pieces = list(spans(count, min(allowed // each, -(-count // device.lanes()))))
    U, Vh = (xp.empty((count * (len(pieces) > 1), *shape), A.dtype) for shape in ((m, k), (k, n)))
    s, residuals, error, value_error = (np.empty((count, *tail)) for tail in ([k], [k], [], []))

    def solve(span: slice) -> tuple[int, Route]:
        nonlocal U, Vh
        piece, scales = _normalized(cast(stack[span], A.dtype), span.start, A.batch)
        found = leading_svd(members := Dense(piece), goal, key, plan)
        if len(pieces) > 1:
            U[span], Vh[span] = found.U, found.Vh
        else:
            U, Vh = found.U, found.Vh
        s[span] = found.s / scales
        residuals[span] = found.residuals
        error[span] = found.error
        value_error[span] = found.value_error
        return members.passes.count, found.route

    passes, route = max(device.map_pieces(solve, pieces))
    U, s, Vh, residuals = (X.reshape(*A.batch, *X.shape[1:]) for X in (U, s, Vh, residuals))
    whole = Factors(
        U, s, Vh, residuals, error.reshape(A.batch), route, value_error.reshape(A.batch)
    )
    return dataclasses.replace(whole.result(A, goal, key), n_passes=passes)


def _normalized(piece: Array, first: int, batch: tuple[int, ...]) -> tuple[Array, Values | float]:
    """The piece with contiguous members of moderate size, and what each was multiplied by."""
    backend = backend_of(piece)
    if not transpose(piece).flags.c_contiguous:
        piece = backend.xp.ascontiguousarray(piece)
    sizes = backend.dense.peaks(piece, len(piece)).astype(np.float64)
    if not np.isfinite(sizes).all():
        index = np.unravel_index(first + int(np.isfinite(sizes).argmin()), batch)
        raise ValueError(f"A must be finite, but A[{', '.join(map(str, index))}] holds NaN or inf")
    low, high = sizes[sizes > 0].min(initial=1.0 if not sizes.any() else np.inf), sizes.max()
    if low > 1 / _MODERATE and high < min(_MODERATE, 1e3 * low):
        return piece, 1.0
    scales = 2.0 ** -np.maximum(np.frexp(sizes)[1], np.finfo(piece.dtype).minexp)[:, None]
    return piece * moved(scales[..., None], backend, real_dtype(piece.dtype)), scales
