"""Householder reflectors and column pivots on a GPU."""

import cupy
import numpy as np

from gpurandla.backends.arrays import finite_scale, real_dtype
from gpurandla.backends.cuda.copies import converted, copied, in_rows
from gpurandla.backends.cuda.launch import MAX_SHARED_BYTES, ROOM_BYTES, blocks_for, launch, strided
from gpurandla.backends.cuda.products import gemm, inner, matmul, subtract_product
from gpurandla.backends.cuda.reductions import squared_norms
from gpurandla.backends.protocol import Array

# Up to this size one block reads the matrix in about the time that a step's launches would take.
_ONE_BLOCK_BYTES = 4 << 20


def householder(panel: Array) -> tuple[Array, Array, Array]:
    (rows, width), dtype = panel.shape, panel.dtype
    packed, tau = cupy.linalg.qr(copied(panel), mode="raw")
    packed, (R, T) = in_rows(packed), cupy.empty((2, width, width), dtype)
    launch("unpack_reflectors", (dtype,), blocks_for(R.size), packed, rows, width, R)
    products = in_rows(inner(packed.T, packed.T))
    launch(
        "couple_reflectors", (dtype,), blocks_for(width), products, converted(tau, dtype), width, T
    )
    return packed.T, T.T, R


def reflect(V: Array, T: Array, C: Array) -> None:
    if C.size:
        # cuBLAS conjugates V without a copy if the output is laid out against it.
        overlaps = cupy.empty(
            (V.shape[1], C.shape[1]), C.dtype, "F" if V.flags.f_contiguous else "C"
        )
        subtract_product(C, V, matmul(T, gemm(V.T, C, overlaps, conjugated=True)))


def pivots(B: Array, count: int) -> Array:
    (length, columns), real, swaps = B.shape, real_dtype(B.dtype), cupy.empty(count, np.int64)
    shared = ROOM_BYTES + (length + count) * B.itemsize
    if B.nbytes <= _ONE_BLOCK_BYTES and shared <= MAX_SHARED_BYTES:
        room = cupy.empty((count, length), B.dtype), cupy.empty((2, columns), real)
        arguments = copied(B, by_rows=True), length, columns, count, *room, swaps
        launch("greedy_pivots", (B.dtype,), (1,), *arguments, shared=shared)
        return swaps
    B = in_rows(finite_scale(B, "A") * B)
    squares = converted(squared_norms(B, 0, 1.0), real)
    for t in range(count):
        pivot = squares.argmax().astype(np.int64, copy=False).reshape(1)
        launch(
            "pivot_step",
            (B.dtype,),
            blocks_for(columns),
            B,
            length,
            columns,
            pivot,
            t,
            squares,
            swaps,
        )
    return swaps


def swap_columns(A: Array, swaps: Array) -> None:
    A = A.view(np.float64)[None] if A.ndim == 1 else A  # only bits move
    flat, _, down, across, _ = strided(A)
    launch(
        "swap_columns",
        (A.dtype,),
        blocks_for(len(A)),
        flat,
        down,
        across,
        len(A),
        swaps,
        len(swaps),
    )
