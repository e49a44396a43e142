"""Products of a large real matrix, or a stack, with a narrow block, on AVX2 and AVX-512.

BLAS packs both operands, and waits for memory while it does. With a hundred columns that costs a
good part of the arithmetic. Here one small panel of A is packed at a time, into the first-level
cache, while the next is being prefetched, and X is read in place. Packing also rounds a float64 A
to a float32 X, which halves the arithmetic without a copy of A.

Nothing is masked: a panel or tile that would overhang an edge steps back instead.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from gpurandla.backends.arrays import transpose
from gpurandla.backends.cpu import simd
from gpurandla.backends.cpu.blas_threads import blas_is_serial
from gpurandla.backends.cpu.jit import inlined, kernel
from gpurandla.backends.cpu.simd import (
    LINE_BYTES,
    aligned_zeros,
    copy_transposed,
    handle,
    lanes,
    load,
    load_like,
    store,
    zero,
)
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import Array

_VECTORS = 4  # down a panel
_COLUMNS = 6  # of X in a tile
_DEPTH = 64  # of a panel
_UNROLL = 4  # steps between two runs of prefetches
_RUN_BYTES = 4 * LINE_BYTES
_SUMS_BYTES = 256 << 10  # for a band of rows, which has to stay in the second-level cache
_WIDEST = 512
_LEAST_WORK = 1 << 25  # multiply-adds; below this A is likely in cache, where BLAS is as fast


@functools.cache
def tile_height() -> int:
    """In vectors, so that three quarters of the registers hold sums. Zero leaves it all to BLAS."""
    features = set((config.CPU_FEATURES or get_host_cpu_features()).split(","))
    return 4 if "+avx512f" in features else 1 if {"+avx2", "+fma"} <= features else 0


def pays(A: Array, width: int) -> bool:
    return bool(
        A.ndim <= 3
        and A.size * width >= _LEAST_WORK
        and A.dtype.kind == "f"
        and _COLUMNS <= width <= _WIDEST
        and min(A.shape[-2:]) >= _DEPTH
        and A.itemsize in A.strides[-2:]
        and A.flags.aligned
        and tile_height()
    )


def suits(A: Array, X: Array) -> bool:
    fits = X.ndim > 1 and X.shape[:-2] in ((), A.shape[:-2])
    # In float64 the gain is less than BLAS's spinning threads would take.
    gains = X.dtype == np.float32 or (X.dtype == A.dtype and blas_is_serial())
    # With AVX2, BLAS is at the processor's peak, and only rounding on the way gains on it.
    gains = gains and (tile_height() > 1 or X.dtype != A.dtype)
    return fits and gains and X.flags.aligned and pays(A, X.shape[-1])


@intrinsic
def _tiles(
    typing: Any, A: Any, runs: Any, X: Any, panel: Any, sums: Any, numbers: Any, shape: Any
) -> Any:
    """Add the panel times _COLUMNS columns of X to the sums, and prefetch some runs of A.

    The length of the tuple `shape` is the height of a tile, which is thereby known when compiling.
    """
    vector, height = simd.Vector(X.dtype), len(shape)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        *offsets, x_down, x_right = cgutils.unpack_tuple(builder, args[5])
        a, run, x, p, out = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
            for kind, array, offset in zip(signature.args, args, offsets, strict=False)
        )
        kind, number = context.get_value_type(vector), ir.IntType(64)
        p, out = (builder.bitcast(pointer, kind.as_pointer()) for pointer in (p, out))
        a = builder.bitcast(a, cgutils.voidptr_t)
        totals = {
            (c, v): cgutils.alloca_once(builder, kind)
            for c in range(_COLUMNS)
            for v in range(height)
        }

        def step(k: Any, top: Any) -> None:
            down = builder.gep(p, [builder.add(builder.mul(k, number(_VECTORS)), top)])
            factors = [builder.load(builder.gep(down, [number(v)])) for v in range(height)]
            row = builder.gep(x, [builder.mul(k, x_down)])
            for c in range(_COLUMNS):
                entry = builder.load(builder.gep(row, [builder.mul(x_right, number(c))]))
                entry = simd.emit_broadcast(builder, entry, vector.lanes)
                for v, factor in enumerate(factors):
                    term, total = builder.fmul(entry, factor, flags=["contract"]), totals[c, v]
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )

        with cgutils.for_range(builder, number(_VECTORS // height)) as tile:
            top = builder.mul(tile.index, number(height))
            lines = builder.gep(a, [builder.mul(top, number(LINE_BYTES))])
            for total in totals.values():
                builder.store(ir.Constant(kind, None), total)
            with cgutils.for_range(builder, number(_DEPTH // _UNROLL)) as loop:
                ahead = builder.gep(lines, [builder.load(builder.gep(run, [loop.index]))])
                for u in range(_UNROLL):
                    if u < height:
                        simd.emit_prefetch(builder, builder.gep(ahead, [number(u * LINE_BYTES)]))
                    step(builder.add(builder.mul(loop.index, number(_UNROLL)), number(u)), top)
            for (c, v), total in totals.items():
                target = builder.gep(out, [builder.add(top, number(c * _VECTORS + v))])
                builder.store(builder.fadd(builder.load(target), builder.load(total)), target)

    return types.void(A, runs, X, panel, sums, types.UniTuple(types.int64, 7), shape), emit


@inlined
def _pack(A: Array, corner: int, down: int, right: int, panel: Array) -> None:
    """The panel of A that starts at `corner`, column after column."""
    step = lanes(panel)
    height = len(panel) // _DEPTH  # not constants, or unrolling would double the time to compile
    depth = len(panel) // (_VECTORS * step)
    if right == 1:
        for i in range(0, height, step):
            for j in range(0, depth, step):
                copy_transposed(A, corner + i * down + j, down, panel, j * height + i, height)
    else:
        for j in range(depth):
            for i in range(0, height, step):
                store(panel, j * height + i, load_like(A, corner + j * right + i, panel))


@kernel
def _multiply(A: Array, X: Array, layout: Any, runs: Array, scratch: Any, out: Array) -> None:
    """For each member, out[:, low:high] = (A[low:high, first:last] @ X[first:last]).T."""
    a_next, down, right, x_next, x_down, x_right, low, high, first, last, band = layout
    (panel, sums, shape), (members, width, m), step = scratch, out.shape, lanes(X)
    height, tiles = _VECTORS * step, -(-width // _COLUMNS)
    bands = -(-(high - low) // band)
    for job in range(members * bands):
        member, top = job // bands, low + job % bands * band
        bottom = min(top + band, high)
        for at in range(0, len(sums), step):
            store(sums, at, zero(X))
        for depth in range(first, last, _DEPTH):
            k = min(depth, last - _DEPTH)
            a_at, x_at = member * a_next + k * right, member * x_next + k * x_down
            for row in range(top, bottom, height):
                _pack(A, a_at + min(row, m - height) * down, down, right, panel)
                for at in range(0, (depth - k) * height, step):  # summed already
                    store(panel, at, zero(X))
                if row + height < bottom:
                    ahead = a_at + (row + height) * down
                elif k + _DEPTH < last:
                    ahead = a_at + top * down + _DEPTH * right
                elif bottom < high:
                    ahead = member * a_next + bottom * down + first * right
                else:
                    ahead = (member + 1) * a_next + low * down + first * right
                for t in range(tiles):
                    columns = x_at + min(t * _COLUMNS, width - _COLUMNS) * x_right
                    sums_at = ((row - top) * tiles + t * height) * _COLUMNS
                    where = ahead, t * (_DEPTH // _UNROLL), columns, 0, sums_at, x_down, x_right
                    _tiles(A, runs, X, panel, sums, where, shape)
        for c in range(tiles * _COLUMNS):
            column = c if c < (tiles - 1) * _COLUMNS else c + width - tiles * _COLUMNS
            for row in range(top, bottom, height):
                source = (row - top) * tiles * _COLUMNS + c * height
                target = (member * width + column) * m + min(row, m - height)
                for v in range(0, height, step):
                    store(out, target + v, load(sums, source + v))


def _prefetch_plan(A: Array, height: int, tiles: int) -> Array:
    """The byte offsets of a panel's runs, spread evenly over the slots of its tiles."""
    lines, length = (height, _DEPTH) if A.strides[-1] == A.itemsize else (_DEPTH, height)
    # The first cache line of a run that is not aligned came with the panel before.
    along = np.arange(LINE_BYTES - 1, length * A.itemsize, _RUN_BYTES)
    runs = (np.arange(lines)[:, None] * max(A.strides[-2:], key=abs) + along).ravel()
    slots = tiles * _DEPTH // _UNROLL
    return runs[np.arange(slots) * len(runs) // slots]


def _strides(M: Array) -> list[int]:
    """In elements: to the next member of a stack, down, and to the right."""
    return [stride // M.itemsize for stride in (0, *M.strides)[-3:]]


def product(A: Array, X: Array) -> Array:
    """A @ X in the precision of X, each matrix in F order, for operands that `suits` accepts."""
    (*stack, m, n), width = A.shape, X.shape[-1]
    height, tiles = _VECTORS * LINE_BYTES // X.itemsize, -(-width // _COLUMNS)
    row_bytes = tiles * _COLUMNS * X.itemsize
    band = height * max(1, min(_SUMS_BYTES // row_bytes, m + height - 1) // height)
    if A.strides[-1] == A.itemsize:  # rows are read best end to end; a band only shares a large X
        band = min(band, height * (1 if n * row_bytes <= _SUMS_BYTES else 4))
    runs, handles = _prefetch_plan(A, height, tiles), (handle(A), handle(X))

    def run(out: Array, low: int, high: int, first: int, last: int) -> Array:
        sizes = height * _DEPTH, band * tiles * _COLUMNS
        scratch = (
            *(aligned_zeros((size,), X.dtype) for size in sizes),
            (0,) * (tile_height() or 1),
        )
        layout = (*_strides(A), *_strides(X), low, high, first, last, band)
        _multiply(*handles, layout, runs, scratch, out.reshape(-1, width, m))
        return out

    cost, out = A.size * width // 16, np.empty((*stack, width, m), X.dtype)
    if out.nbytes <= 1 << 20 and n > m:  # a small output: split the long sum instead
        out, *others = split(lambda i, j: run(np.empty_like(out), 0, m, i, j), n, cost, _DEPTH)
        return transpose(sum(others, out))
    split(lambda i, j: run(out, i, j, 0, n), m, cost, height, fine=True)
    return transpose(out)
