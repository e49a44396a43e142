"""Philox tables, equal to the CPU's."""

from typing import Any, get_args

import cupy
import numpy as np

from gpurandla.backends.cuda.launch import blocks_for, launch
from gpurandla.backends.keys import Key
from gpurandla.backends.protocol import Array, Distribution


def table(
    key: Key,
    distribution: Distribution,
    shape: tuple[int, int],
    dtype: Any,
    start: int = 0,
    scale: float = 1.0,
) -> Array:
    rows, columns = map(int, shape)
    out, code = cupy.empty((rows, columns), dtype=dtype), get_args(Distribution).index(distribution)
    grid = blocks_for(rows * -(-columns // 4))
    launch(
        "fill_table", (dtype,), grid, out, rows, columns, key.bits, int(start), code, float(scale)
    )
    return out


def words(key: Key, rows: Array, count: int) -> Array:
    out = cupy.empty((len(rows), count), dtype=np.int64)
    arguments = cupy.ascontiguousarray(rows), len(rows), count, key.bits, out
    launch("draw_words", (rows.dtype,), blocks_for(out.size), *arguments)
    return out
