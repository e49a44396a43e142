"""Selection and counting on a GPU."""

import cupy

from gpurandla.backends.arrays import spans
from gpurandla.backends.cuda import device
from gpurandla.backends.cuda.launch import blocks_for, launch
from gpurandla.backends.protocol import Array


def keep_smallest(Q: Array, P: Array, offset: int, values: Array, indices: Array) -> None:
    kept = values.T.copy(order="C"), indices.T.copy(order="C")
    for span in spans(len(P), device.tile_bytes // (len(Q) * Q.itemsize)):
        scores = cupy.ascontiguousarray(P[span] @ Q.T)
        arguments = scores, *scores.shape, offset + span.start, values.shape[1], *kept
        launch("keep_smallest", (Q.dtype,), blocks_for(len(Q)), *arguments)
    values[...], indices[...] = kept[0].T, kept[1].T


def add_rows(table: Array, rows: Array, weights: Array, values: Array) -> None:
    for t in range(rows.shape[1]):
        cupy.add.at(table, rows[:, t], weights[:, t, None] * values)
