"""Dense algebra by cuBLAS and cuSOLVER, whose failures CuPy ignores unless told otherwise."""

from typing import Any

import cupy
import cupyx
import cupyx.scipy.linalg
import numpy as np

from gpurandla.backends import small
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    conj,
    diagonal_of,
    epsilon,
    real_dtype,
    transpose,
)
from gpurandla.backends.cuda.copies import assign as assign
from gpurandla.backends.cuda.copies import converted as converted
from gpurandla.backends.cuda.copies import copied as copied
from gpurandla.backends.cuda.copies import in_rows
from gpurandla.backends.cuda.launch import (
    MAX_SHARED_BYTES,
    ROOM_BYTES,
    block_each,
    blocks_for,
    launch,
    strided,
)
from gpurandla.backends.cuda.products import can_round as can_round
from gpurandla.backends.cuda.products import inner as inner
from gpurandla.backends.cuda.products import matmul as matmul
from gpurandla.backends.cuda.products import minus_product as minus_product
from gpurandla.backends.cuda.products import rounded as rounded
from gpurandla.backends.cuda.products import subtract_product as subtract_product
from gpurandla.backends.cuda.qr import householder as householder
from gpurandla.backends.cuda.qr import pivots as pivots
from gpurandla.backends.cuda.qr import reflect as reflect
from gpurandla.backends.cuda.qr import swap_columns as swap_columns
from gpurandla.backends.cuda.reductions import column_dots as column_dots
from gpurandla.backends.cuda.reductions import column_moments as column_moments
from gpurandla.backends.cuda.reductions import norm as norm
from gpurandla.backends.cuda.reductions import peaks as peaks
from gpurandla.backends.cuda.reductions import remove_phases as remove_phases
from gpurandla.backends.cuda.reductions import squared_norms as squared_norms
from gpurandla.backends.cuda.steps import sweep as sweep
from gpurandla.backends.protocol import Array, Eigenpairs

# One block does the whole of a matrix in our kernels. Above these orders cuSOLVER's many blocks
# should be worth the calls around them.
_CHOLESKY_ORDER, _JACOBI_ORDER = 384, 128
_ROTATION_BYTES = 48  # as in jacobi.cu


def cholesky(G: Array) -> Array:
    with cupyx.errstate(linalg="raise"):
        return cupy.linalg.cholesky(G)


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


def _working_space(blocks: int, fixed: int, entries: int, dtype: Any) -> tuple[bool, Array, int]:
    """Whether a block's `entries` fit its shared memory, a workspace if not, and bytes shared."""
    size = fixed + entries * dtype.itemsize
    fits = size <= MAX_SHARED_BYTES
    return fits, cupy.empty(0 if fits else blocks * entries, dtype=dtype), size if fits else fixed


def cholesky_round(G: Array, overlap: Array | None, dtype: Any) -> tuple[Array, Array]:
    n, stack = G.shape[-1], G.shape[:-2]
    if n > _CHOLESKY_ORDER and not stack:
        return small.cholesky_round(G, overlap, dtype)
    members, G = G.size // n**2, in_rows(G)
    overlap = G[..., :0, :] if overlap is None else in_rows(overlap)
    mix, report, grid = cupy.empty(G.shape, dtype), cupy.empty((*stack, 2, n)), block_each(members)
    fits, workspace, shared = _working_space(
        grid[0], ROOM_BYTES + (n + 1) // 2 * 16, n * n, G.dtype
    )
    launch(
        "cholesky_round",
        (dtype,),
        grid,
        *(G, overlap, members, n, overlap.shape[-2], epsilon(dtype), float(np.finfo(dtype).tiny)),
        *(fits, workspace, mix, report),
        shared=shared,
    )
    return mix, report


def gram_eigh(T: Array, graded: bool) -> Eigenpairs:
    """cuSOLVER's SVD would take a stack one member at a time."""
    n = T.shape[-1]
    if T.ndim == 2 or (n > _JACOBI_ORDER and not graded):
        return small.gram_eigh(T, graded)
    values = cupy.empty(T.shape[:-1])
    vectors = cupy.empty(T.shape, T.dtype)
    grid = block_each(len(T))
    fixed = ROOM_BYTES + (n + 1) // 2 * _ROTATION_BYTES
    fits, workspace, shared = _working_space(grid[0], fixed, 2 * n * n, T.dtype)
    arguments = *strided(T), n, fits, workspace, values, vectors
    launch("jacobi_eigh", (T.dtype,), grid, *arguments, shared=shared)
    return Eigenpairs(values, vectors, graded=True)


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


def solve_definite(G: Array, shift: float, B: Array) -> Array:
    diagonal = G.diagonal()
    diagonal += shift
    with cupyx.errstate(linalg="ignore"):  # the shift rules out a failure, and a check would wait
        return cholesky_solve(cupy.linalg.cholesky(G), B)


def cholesky_solve(L: Array, B: Array) -> Array:
    """CuPy would copy L into the order that its transpose has already."""
    U = cast(L, np.promote_types(L.dtype, B.dtype)).T
    half = cupyx.scipy.linalg.solve_triangular(U, cast(B, U.dtype), trans="T")
    return conj(solve_triangular(U, conj(half)))


def solve_triangular(R: Array, B: Array, lower: bool = False) -> Array:
    dtype = np.promote_types(R.dtype, B.dtype)  # CuPy takes it from the matrix alone
    return cupyx.scipy.linalg.solve_triangular(cast(R, dtype), cast(B, dtype), lower=lower)


def inverse_upper(R: Array) -> Array:
    return solve_triangular(R, cupy.eye(len(R), dtype=R.dtype))


def gather(A: Array, rows: Array, weights: Array) -> Array:
    by_rows = bool(A.flags.c_contiguous)
    source = A if by_rows else A.T
    shape = (len(rows), A.shape[1]) if by_rows else (A.shape[1], len(rows))
    out = cupy.empty(shape, dtype=A.dtype)
    picks = cupy.ascontiguousarray(rows, dtype=np.int64)
    weights = in_rows(converted(weights, real_dtype(A.dtype)))
    arguments = source, source.shape[1], picks, weights, by_rows, out, *shape
    launch("gather_scaled", (A.dtype,), blocks_for(out.size), *arguments)
    return out if by_rows else out.T


def copy_scaled(A: Array, scale: float, out: Array) -> None:
    cupy.multiply(A, scale, out=out)
