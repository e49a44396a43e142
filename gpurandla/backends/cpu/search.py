"""Selection and counting on the host."""

import numpy as np
from numba.extending import register_jitable

from gpurandla.backends.arrays import spans
from gpurandla.backends.cpu.jit import kernel
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import Array

_QUERIES, _POINTS = 128, 1024  # a tile of scores that stays in the second-level cache
_RUN = 64  # scores tested at once, since almost none beats the worst one kept


@register_jitable(forceinline=True)
def _push(values: Array, indices: Array, i: int, score: float, index: int) -> None:
    at = values.shape[1] - 1
    while at > 0 and values[i, at - 1] > score:
        values[i, at], indices[i, at] = values[i, at - 1], indices[i, at - 1]
        at -= 1
    values[i, at], indices[i, at] = score, index


@kernel
def _insert(scores: Array, offset: int, values: Array, indices: Array) -> None:
    last, width = values.shape[1] - 1, scores.shape[1]
    for i in range(len(scores)):
        for first in range(0, width, _RUN):
            worst, found = values[i, last], first + _RUN > width
            if not found:
                for j in range(_RUN):
                    found |= scores[i, np.uint64(first + j)] < worst
            if found:
                for j in range(first, min(first + _RUN, width)):
                    if scores[i, np.uint64(j)] < values[i, last]:
                        _push(values, indices, i, scores[i, j], offset + j)


def keep_smallest(Q: Array, P: Array, offset: int, values: Array, indices: Array) -> None:
    panels = [(span.start, np.ascontiguousarray(P[span].T)) for span in spans(len(P), _POINTS)]

    def work(first: int, last: int) -> None:
        for top in range(first, last, _QUERIES):
            rows = slice(top, min(top + _QUERIES, last))
            for start, panel in panels:
                _insert(Q[rows] @ panel, offset + start, values[rows], indices[rows])

    split(work, len(Q), len(Q) * len(P))


@kernel
def add_rows(table: Array, rows: Array, weights: Array, values: Array) -> None:
    for i in range(len(rows)):
        for t in range(rows.shape[1]):
            target, weight = table[rows[i, t]], weights[i, t]
            for j in range(values.shape[1]):
                target[j] += weight * values[i, j]
