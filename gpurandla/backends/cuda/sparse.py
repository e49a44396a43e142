"""cupyx sparse matrices, multiplied by cuSPARSE."""

import itertools
from collections.abc import Callable
from typing import Any

import cupy
import cupyx.scipy.sparse
import numpy as np

from gpurandla.backends import host_elimination
from gpurandla.backends.arrays import cast, real_dtype
from gpurandla.backends.cuda.launch import BLOCK, blocks_for, launch
from gpurandla.backends.protocol import Array, SparseMatrix


def is_sparse(A: Any) -> bool:
    return bool(cupyx.scipy.sparse.issparse(A))


def canonical(A: Any, dtype: Any) -> SparseMatrix:
    if A.format not in ("csr", "csc"):
        A = A.tocsr()
    # A new object over the same arrays, made without the constructor's wait for the device.
    shared = A.T.T if A.dtype == dtype else A.astype(dtype)
    if not shared.has_canonical_format:  # or else the first product would mend the caller's
        shared = shared.copy()
        shared.sum_duplicates()
    return shared


def from_dense(A: Array) -> SparseMatrix:
    return cupyx.scipy.sparse.csr_matrix(A)


def from_triplets(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> SparseMatrix:
    return cupyx.scipy.sparse.coo_matrix((values, (rows, columns)), shape=shape).tocsr()


def stack(blocks: list[SparseMatrix]) -> SparseMatrix:
    return cupyx.scipy.sparse.vstack(blocks, format="csr")


def matmul(A: SparseMatrix, X: Array) -> Array:
    return (A @ X[:, 0])[:, None] if X.shape[1] == 1 else A @ X


def kernel_arguments(A: SparseMatrix) -> tuple[Any, ...]:
    """How every sparse kernel's parameters begin."""
    arrays = map(cupy.ascontiguousarray, (cast(A.indptr, A.indices.dtype), A.indices, A.data))
    return *arrays, len(A.indptr) - 1, int(A.nnz)


def squared_norms(A: SparseMatrix, axis: int, scale: float) -> Array:
    out, by_index = cupy.zeros(A.shape[1 - axis]), (axis == 0) == (A.format == "csr")
    types, grid = (A.dtype, A.indices.dtype), blocks_for(A.nnz)
    launch("sparse_squares", types, grid, *kernel_arguments(A), by_index, scale, out)
    return out


def gather(A: SparseMatrix, rows: Array, weights: Array) -> SparseMatrix:
    picked = A[cast(rows, np.int64)].tocsr()
    picked.data *= cast(weights, real_dtype(A.dtype))[picked.tocoo(copy=False).row]
    return picked


def substitution(F: Any, transposed: bool) -> Callable[[Array], None]:
    # cupyx's own solver would repeat its analysis at every call.
    F = F.T.tocsr() if transposed else F
    levels = np.zeros(F.shape[0], np.int64)
    host_elimination().dependency_levels(F.indptr, F.indices, transposed, levels)
    sizes = np.bincount(levels)
    schedule = np.argsort(levels, kind="stable"), np.r_[0, np.cumsum(sizes)]
    arrays = [cupy.asarray(x) for x in (F.indptr, F.indices, F.data, *schedule)]

    def solve(X: Array) -> None:
        width, first = X.shape[1], 1  # the rows of level 0 wait for nothing
        for wide, run in itertools.groupby(sizes[1:] * width, lambda jobs: jobs > 4 * BLOCK):
            jobs = list(run)
            for step in jobs if wide else [BLOCK]:
                last, grid = first + (1 if wide else len(jobs)), blocks_for(int(step))
                launch(
                    "substitute", (X.dtype, F.indices.dtype), grid, *arrays, first, last, X, width
                )
                first = last

    return solve
