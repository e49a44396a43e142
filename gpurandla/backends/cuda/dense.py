"""Dense algebra by cuBLAS and cuSOLVER, whose failures CuPy ignores unless told otherwise."""

import math

import cupy
import cupyx
import cupyx.scipy.linalg
import numpy as np

from gpurandla.backends.arrays import (
    adjoint,
    cast,
    conj,
    diagonal_of,
    double,
    epsilon,
    norm_by_scaling,
    spans,
    transpose,
)
from gpurandla.backends.cuda import device
from gpurandla.backends.cuda.launch import BLOCK, blocks_for, launch
from gpurandla.backends.protocol import WIDENED_ENTRIES, Array

_LAUNCH_BOUND = 1 << 18  # entries up to which launches cost more than reading them
_ROW_PIECE = 4096  # entries that one team of lanes sums
_PIVOT_TEAM = 8  # lanes to a candidate: a whole memory sector, and few shuffles
_COLUMN_RUN = 64  # entries that one thread sums before its atomic addition


def matmul(A: Array, X: Array) -> Array:
    if A.ndim > 2 and not A.flags.c_contiguous:  # CuPy would copy a transposed stack
        return transpose(transpose(X) @ transpose(A))
    return A @ X


def single_precision_pays(A: Array, width: int) -> bool:
    return False  # cuBLAS would need a rounded copy of A


def inner(X: Array, Y: Array) -> Array:
    if X.size + Y.size <= WIDENED_ENTRIES:
        return adjoint(double(X)) @ double(Y)
    if X.size > Y.size:  # conjugating or transposing a stack copies it, so take the smaller
        return adjoint(inner(Y, X))
    return double(transpose(conj(X)) @ Y)


def subtract_product(C: Array, V: Array, W: Array) -> None:
    for band in spans(
        C.shape[1], device.tile_bytes // (len(C) * C.itemsize)
    ):  # bounds the temporary
        part = C[:, band]
        part -= (W[:, band].T @ V.T).T if C.strides[0] < C.strides[1] else V @ W[:, band]


def sweep(A: Array, X: Array, U: Array) -> tuple[Array, Array]:
    Y = A @ X + U
    return Y, conj(A.T @ conj(Y))


def inverse_cholesky(G: Array) -> Array:
    G = (G + adjoint(G)) / 2
    # A failed factorization leaves finite garbage. Its residual tells, without a wait.
    with cupyx.errstate(linalg="ignore"):
        L = cupy.linalg.cholesky(G)
    n, matrix = G.shape[-1], (-2, -1)
    misfit = abs(L @ adjoint(L) - G).max(axis=matrix)
    good = misfit <= 16 * n * epsilon(G.dtype) * abs(G).max(axis=matrix)
    good &= (diagonal_of(L).real > 0).all(axis=-1)
    identity = cupy.broadcast_to(cupy.eye(n, dtype=G.dtype), G.shape)
    return cupy.where(good[..., None, None], adjoint(solve_triangular(L, identity, True)), np.nan)


def eigh(G: Array) -> tuple[Array, Array]:
    with cupyx.errstate(linalg="raise"):
        values, vectors = cupy.linalg.eigh(G)
    return values, vectors


def top_eigh(G: Array, count: int) -> tuple[Array, Array]:
    values, vectors = eigh(G)
    return values[-count:], vectors[:, -count:]


def eigvalsh(G: Array) -> Array:
    with cupyx.errstate(linalg="raise"):
        return cupy.linalg.eigvalsh(G)


def svd(A: Array) -> tuple[Array, Array, Array]:
    m, n = A.shape[-2:]
    if n > 2 * m:
        U, s, Vh = svd(transpose(A))
        return transpose(Vh), s, transpose(U)
    with cupyx.errstate(linalg="raise"):
        if m <= 2 * n:
            U, s, Vh = cupy.linalg.svd(A, full_matrices=False)
            return U, s, Vh
        Q, R = cupy.linalg.qr(A)  # cuSOLVER's 32-bit SVD has failed on tall matrices
        U, s, Vh = cupy.linalg.svd(R, full_matrices=False)
    return Q @ U, s, Vh


def solve(G: Array, B: Array) -> Array:
    with cupyx.errstate(linalg="ignore"):
        return cupy.linalg.solve(G, B)


def solve_triangular(R: Array, B: Array, lower: bool = False) -> Array:
    dtype = np.promote_types(R.dtype, B.dtype)  # CuPy takes it from the matrix alone
    return cupyx.scipy.linalg.solve_triangular(cast(R, dtype), cast(B, dtype), lower=lower)


def inverse_upper(R: Array) -> Array:
    return solve_triangular(R, cupy.eye(len(R), dtype=R.dtype))


def pivots(B: Array, count: int) -> Array:
    candidates = B.T.copy(order="C")
    (rows, length), norms = candidates.shape, squared_norms(candidates, 1, 1.0)
    chosen, team = [], _PIVOT_TEAM
    for _ in range(count):
        chosen.append(cast(norms.argmax(), np.int64).reshape(1))
        arguments = candidates, rows, length, team, chosen[-1], norms
        launch("pivot_step", (B.dtype,), blocks_for(rows * team), *arguments)
    return cupy.concatenate(chosen)


def norm(X: Array, axis: int | tuple[int, int] | None) -> Array:
    if X.size > _LAUNCH_BOUND or X.dtype.kind not in "fc":
        return norm_by_scaling(X, axis)
    axes = [0, X.ndim - 1] if axis is None else (np.atleast_1d(axis) % X.ndim).tolist()
    before, along, after = (
        X.shape[: axes[0]],
        X.shape[axes[0] : axes[-1] + 1],
        X.shape[axes[-1] + 1 :],
    )
    out, sizes = cupy.empty(before + after), map(math.prod, (before, along, after))
    arguments = cupy.ascontiguousarray(X), *sizes, out
    launch(
        "small_norms", (X.dtype,), blocks_for(out.size * BLOCK), *arguments, shared=BLOCK // 32 * 24
    )
    return out


def squared_norms(A: Array, axis: int, scale: float) -> Array:
    if not A.flags.c_contiguous:
        A, axis = cupy.ascontiguousarray(A.T), 1 - axis
    (rows, columns), out = A.shape, cupy.zeros(A.shape[1 - axis])
    if axis == 1:
        team = min(32, 1 << (columns - 1).bit_length())
        grid = blocks_for(rows * -(-columns // _ROW_PIECE) * team)
        launch("row_squares", (A.dtype,), grid, A, rows, columns, _ROW_PIECE, team, scale, out)
    else:
        stride = columns * -(-rows // _COLUMN_RUN)
        launch(
            "column_squares", (A.dtype,), blocks_for(stride), A, A.size, columns, stride, scale, out
        )
    return out


def gather(A: Array, rows: Array, weights: Array) -> Array:
    by_rows = bool(A.flags.c_contiguous)
    source = A if by_rows else A.T
    shape = (len(rows), A.shape[1]) if by_rows else (A.shape[1], len(rows))
    out = cupy.empty(shape, dtype=A.dtype)
    picks, weights = cupy.ascontiguousarray(rows, dtype=np.int64), cupy.ascontiguousarray(weights)
    arguments = source, source.shape[1], picks, weights, by_rows, out, *shape
    launch("gather_scaled", (A.dtype,), blocks_for(out.size), *arguments)
    return out if by_rows else out.T


def copy_scaled(A: Array, scale: float, out: Array) -> None:
    cupy.multiply(A, scale, out=out)
