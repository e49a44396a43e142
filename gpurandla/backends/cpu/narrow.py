"""Products of a large float32 matrix with a narrow block, on processors with AVX-512.

BLAS copies both operands into packed panels. With a hundred columns that copy of A costs a good
part of the arithmetic, and is not overlapped with it. Here A is read in place, while it is being
prefetched, and only the narrow operand is packed. In float64 BLAS measured as fast, and is kept.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from gpurandla.backends.cpu import simd
from gpurandla.backends.cpu.jit import kernel
from gpurandla.backends.cpu.simd import LINE_BYTES, aligned_zeros, handle, lanes, load_first, store
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import Array

_ROWS = 6  # with four vectors a row, 24 of the 32 registers hold sums
_DEPTH = 512  # of a packed piece of X, which has to stay in the second-level cache
_WIDEST_BYTES = 1024
_LEAST_WORK = 1 << 25  # multiply-adds; below this A is likely in cache, where BLAS is as fast


@functools.cache
def _has_wide_registers() -> bool:
    return "+avx512f" in (config.CPU_FEATURES or get_host_cpu_features())


def suits(A: Array, X: Array) -> bool:
    return bool(
        A.ndim == X.ndim == 2
        and A.size * X.shape[1] >= _LEAST_WORK
        and A.dtype == X.dtype == np.float32
        and LINE_BYTES // 2 <= X.shape[1] * X.itemsize <= _WIDEST_BYTES
        and len(A) >= 4 * _ROWS
        and all(M.itemsize in M.strides and min(M.strides) > 0 and M.flags.aligned for M in (A, X))
        and _has_wide_registers()
    )


def _tile(vectors: int) -> Any:
    """The innermost loop, for _ROWS rows of A and `vectors` vectors of columns."""

    @intrinsic
    def tile(typing: Any, A: Any, panel: Any, out: Any, numbers: Any) -> Any:
        vector = simd.Vector(A.dtype)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            a, x, o = (
                context.make_array(signature.args[i])(context, builder, args[i]).data
                for i in range(3)
            )
            a_at, down, right, ahead, x_at, depth, out_at, width, left, skip = cgutils.unpack_tuple(
                builder, args[3]
            )
            kind, number = context.get_value_type(vector), ir.IntType(64)
            a, x = builder.gep(a, [a_at]), builder.gep(x, [x_at])
            x = builder.bitcast(x, kind.as_pointer())
            sums = [
                [
                    cgutils.alloca_once_value(builder, ir.Constant(kind, None))
                    for _ in range(vectors)
                ]
                for _ in range(_ROWS)
            ]
            with cgutils.for_range(builder, depth) as loop:
                column = builder.gep(a, [builder.mul(loop.index, right)])
                simd.emit_prefetch(builder, builder.gep(column, [ahead]))
                row = builder.gep(x, [builder.mul(loop.index, number(vectors))])
                xs = [builder.load(builder.gep(row, [number(v)])) for v in range(vectors)]
                for r, totals in enumerate(sums):
                    entry = builder.load(builder.gep(column, [builder.mul(down, number(r))]))
                    entry = simd.emit_broadcast(builder, entry, vector.lanes)
                    for total, factor in zip(totals, xs, strict=True):
                        term = builder.fmul(entry, factor, flags=["contract"])
                        builder.store(
                            builder.fadd(builder.load(total), term, flags=["contract"]), total
                        )
            for r, totals in enumerate(sums):
                with builder.if_then(builder.icmp_signed(">=", number(r), skip), likely=True):
                    for v, total in enumerate(totals):
                        at = builder.add(builder.mul(width, number(r)), number(v * vector.lanes))
                        target = builder.bitcast(
                            builder.gep(o, [builder.add(out_at, at)]), kind.as_pointer()
                        )
                        count = builder.sub(left, number(v * vector.lanes))
                        old = simd.emit_load_first(builder, target, count, vector, kind)
                        value = builder.fadd(old, builder.load(total))
                        simd.emit_store_first(builder, target, count, vector, value)

        return types.void(A, panel, out, types.UniTuple(types.int64, 10)), emit

    return tile


_tile1, _tile2, _tile3, _tile4 = map(_tile, (1, 2, 3, 4))


@kernel
def _multiply(A: Array, X: Array, layout: Any, edges: Array, packed: Array, out: Array) -> None:
    """Add rows [low, high) of A[:, first:last] @ X[first:last] to out. `edges` bound the panels."""
    down, right, x_down, x_right, low, high, first, last = layout
    step, width = lanes(A), out.shape[1]
    for k in range(first, last, _DEPTH):
        depth = min(_DEPTH, last - k)
        for p in range(len(edges) - 1):
            size = edges[p + 1] - edges[p]
            for i in range(depth):
                for j in range(edges[p], edges[p + 1], step):
                    at = (k + i) * x_down + j * x_right
                    if x_right == 1:
                        value = load_first(X, at, width - j)
                    else:
                        value = simd.load_strided(X, at, x_right, 1, width - j)
                    store(packed, edges[p] * _DEPTH + i * size + j - edges[p], value)
        for row in range(low, high, _ROWS):
            top = min(row, high - _ROWS)  # the last tile steps back, and skips the rows done
            for p in range(len(edges) - 1):
                j, size = edges[p], edges[p + 1] - edges[p]
                # Each panel prefetches one of the next rows, or the tile three lines on.
                ahead = (_ROWS + p % _ROWS) * down if right == 1 else 3 * step
                where = top * down + k * right, down, right, ahead, j * _DEPTH, depth
                numbers = (*where, top * width + j, width, width - j, row - top)
                if size == 4 * step:
                    _tile4(A, packed, out, numbers)
                elif size == 3 * step:
                    _tile3(A, packed, out, numbers)
                elif size == 2 * step:
                    _tile2(A, packed, out, numbers)
                else:
                    _tile1(A, packed, out, numbers)


def product(A: Array, X: Array) -> Array:
    """A @ X, for operands that `suits` accepts."""
    (m, n), width, step = A.shape, X.shape[1], LINE_BYTES // A.itemsize
    vectors = -(-width // step)
    panels = -(-vectors // 4)
    edges = step * (np.arange(panels + 1) * vectors // panels)
    strides, handles = [s // A.itemsize for s in (*A.strides, *X.strides)], (handle(A), handle(X))

    def run(out: Array, low: int, high: int, first: int, last: int) -> Array:
        layout = (*strides, low, high, first, last)
        _multiply(*handles, layout, edges, aligned_zeros((_DEPTH * vectors * step,), A.dtype), out)
        return out

    cost = A.size * width // 16
    if m * width * A.itemsize <= 1 << 20 and n > m:  # a small output: split the long sum instead
        out, *others = split(lambda i, j: run(np.zeros((m, width), A.dtype), 0, m, i, j), n, cost)
        return sum(others, out)
    out, tiles = np.zeros((m, width), A.dtype), m // _ROWS
    split(lambda i, j: run(out, i * _ROWS, m if j == tiles else j * _ROWS, 0, n), tiles, cost)
    return out
