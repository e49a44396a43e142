"""SciPy sparse matrices, with threaded products that keep their sums in registers."""

from typing import Any

import numpy as np
import scipy.sparse

from gpurandla.backends.arrays import added, as_real, cast, conj, double, real_dtype
from gpurandla.backends.cpu.jit import kernel, plus_product, scaled_square
from gpurandla.backends.cpu.reductions import deviation
from gpurandla.backends.cpu.simd import (
    LINE_BYTES,
    aligned_zeros,
    lanes,
    load,
    load_first,
    store,
    store_first,
    zero,
)
from gpurandla.backends.cpu.substitution import substitution as substitution
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import Array, SparseMatrix


def is_sparse(A: Any) -> bool:
    return bool(scipy.sparse.issparse(A))


def compressed(A: Any, dtype: Any) -> SparseMatrix:
    if A.format not in ("csr", "csc"):
        if A.format == "coo":  # widen first: duplicates of a small integer type would wrap
            A = scipy.sparse.coo_array((A.data.astype(dtype), (A.row, A.col)), shape=A.shape)
        A = A.tocsr()
    kind = scipy.sparse.csr_array if A.format == "csr" else scipy.sparse.csc_array
    arrays = A.data.astype(dtype, copy=False), A.indices, A.indptr
    return kind(tuple(map(np.ascontiguousarray, arrays)), shape=A.shape)


def canonical(A: Any, dtype: Any) -> SparseMatrix:
    shared = compressed(A, dtype)
    if not shared.has_canonical_format:
        shared = shared.copy()
        shared.sum_duplicates()
    return shared


def from_dense(A: Array) -> SparseMatrix:
    return scipy.sparse.csr_array(A)


def from_triplets(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> SparseMatrix:
    # In SciPy 1.13.0 the constructor of CSR does not add up repeated entries.
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape).tocsr()


def stack(blocks: list[SparseMatrix]) -> SparseMatrix:
    return scipy.sparse.vstack(blocks, format="csr")


@kernel
def _csr_times_vector(indptr: Array, indices: Array, data: Array, X: Array, out: Array) -> None:
    for i in range(len(indptr) - 1):
        total = 0.0
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total = plus_product(total, data[p], X[np.uint64(indices[p]), 0])
        out[i, 0] = total


@kernel
def _csr_times_block(indptr: Array, indices: Array, data: Array, X: Array, out: Array) -> None:
    width, stride, step = out.shape[1], X.shape[1], lanes(X)
    for i in range(len(indptr) - 1):
        for column in range(0, width, 4 * step):
            left = width - column
            a = b = c = d = zero(X)
            entries = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1]))
            # Without AVX-512 a masked load is slow, so padded rows are read in whole vectors.
            if left > 3 * step and stride - column >= 4 * step:
                for p in entries:
                    at, value = indices[p] * stride + column, data[p]
                    a, b = a + value * load(X, at), b + value * load(X, at + step)
                    c = c + value * load(X, at + 2 * step)
                    d = d + value * load(X, at + 3 * step)
            elif stride % step == 0:
                for p in entries:
                    at, value = indices[p] * stride + column, data[p]
                    a = a + value * load(X, at)
                    if left > step:
                        b = b + value * load(X, at + step)
                    if left > 2 * step:
                        c = c + value * load(X, at + 2 * step)
            else:
                for p in entries:
                    at, value = indices[p] * stride + column, data[p]
                    a = a + value * load_first(X, at, left)
                    if left > step:
                        b = b + value * load_first(X, at + step, left - step)
                    if left > 2 * step:
                        c = c + value * load_first(X, at + 2 * step, left - 2 * step)
                        d = d + value * load_first(X, at + 3 * step, left - 3 * step)
            at = i * width + column
            store_first(out, at, left, a)
            store_first(out, at + step, left - step, b)
            store_first(out, at + 2 * step, left - 2 * step, c)
            store_first(out, at + 3 * step, left - 3 * step, d)


@kernel
def _csc_times_block(indptr: Array, indices: Array, data: Array, X: Array, out: Array) -> None:
    width, stride, step = X.shape[1], out.shape[1], lanes(X)
    for j in range(len(indptr) - 1):
        entries = range(np.uint64(indptr[j]), np.uint64(indptr[j + 1]))
        if width == 1:
            for p in entries:
                out[np.uint64(indices[p]), 0] += data[p] * X[j, 0]
            continue
        whole = min(stride, width + step - 1) // (4 * step) * (4 * step)
        for column in range(0, whole, 4 * step):
            at = j * width + column
            a, b, c = load(X, at), load(X, at + step), load(X, at + 2 * step)
            d = load_first(X, at + 3 * step, width - column - 3 * step)
            for p in entries:
                at, value = indices[p] * stride + column, data[p]
                store(out, at, load(out, at) + value * a)
                store(out, at + step, load(out, at + step) + value * b)
                store(out, at + 2 * step, load(out, at + 2 * step) + value * c)
                store(out, at + 3 * step, load(out, at + 3 * step) + value * d)
        for column in range(whole, width, 2 * step):
            left, room = width - column, stride - column
            a = load_first(X, j * width + column, left)
            b = load_first(X, j * width + column + step, left - step)
            for p in entries:
                at, value = indices[p] * stride + column, data[p]
                # A load after a masked store to its line stalls, so mask only if need be.
                if room >= step:
                    store(out, at, load(out, at) + value * a)
                else:
                    store_first(out, at, room, load_first(out, at, room) + value * a)
                at += step
                if room >= 2 * step:
                    store(out, at, load(out, at) + value * b)
                elif room > step:
                    store_first(out, at, room - step, load_first(out, at, room - step) + value * b)


def _split_entries(work: Any, indptr: Array, cost: int) -> list[Any]:
    """Run work(first, last) over runs of rows that hold about the same number of entries."""
    total = int(indptr[-1])

    def by_rows(low: int, high: int) -> Any:
        first, last = np.searchsorted(indptr, np.array([low, high], indptr.dtype))
        return work(int(first), len(indptr) - 1 if high == total else int(last))

    return split(by_rows, total, cost)


def _stride_in_whole_lines(rows: int, width: int, dtype: Any, visits: int) -> int:
    """For a block that is visited at random: rows that straddle cache lines cost more."""
    step = LINE_BYTES // dtype.itemsize
    pays = visits > 8 * rows and width > step // 2
    return int(-(-width // step) * step) if pays else width


def matmul(A: SparseMatrix, X: Array) -> Array:
    if A.dtype.kind == "c":
        return A @ X
    (m, n), width = A.shape, X.shape[1]
    cost = A.nnz * (2 + width // 2)
    if A.format == "csr":
        out, padded = np.empty((m, width), X.dtype), X
        stride = _stride_in_whole_lines(n, width, X.dtype, A.nnz)
        if stride != width or not X.flags.c_contiguous:
            padded = aligned_zeros((n, stride), X.dtype)
            padded[:, :width] = X
        product = _csr_times_vector if width == 1 else _csr_times_block
        _split_entries(
            lambda i, j: product(A.indptr[i : j + 1], A.indices, A.data, padded, out[i:j]),
            A.indptr,
            cost,
        )
        return out

    X = np.ascontiguousarray(X)

    def scatter(first: int, last: int) -> Array:
        partial = aligned_zeros((m, _stride_in_whole_lines(m, width, X.dtype, A.nnz)), X.dtype)
        _csc_times_block(A.indptr[first : last + 1], A.indices, A.data, X[first:last], partial)
        return partial

    # Each thread owns a copy of the output, so there are only as many as the entries pay for.
    out, *others = _split_entries(scatter, A.indptr, min(cost, 100_000 * (A.nnz // m)))
    for partial in others:
        out += partial
    return np.ascontiguousarray(out[:, :width])


@kernel
def _csr_sweep(indptr: Array, indices: Array, data: Array, x: Array, y: Array, back: Array) -> None:
    for i in range(len(y)):
        entries, total = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), np.float64(y[i])
        for p in entries:
            total = plus_product(total, data[p], x[np.uint64(indices[p])])
        y[i] = total
        rounded = y[i]  # read once: the compiler cannot know that `back` is another array
        for p in entries:
            back[np.uint64(indices[p])] += data[p] * rounded


def _is_read_once(A: SparseMatrix, X: Array) -> bool:
    return A.format == "csr" and A.dtype.kind == "f" and X.shape[1] == 1 and A.nnz > 8 * len(X)


def product_and_back(A: SparseMatrix, X: Array, Y: Array) -> Array:
    if not _is_read_once(A, X):
        Y += matmul(A, X)
        return double(conj(matmul(A.T, conj(Y))))
    x, y = np.ascontiguousarray(X[:, 0]), Y[:, 0]

    def rows(first: int, last: int) -> Array:
        back = np.zeros(len(x))
        _csr_sweep(A.indptr[first : last + 1], A.indices, A.data, x, y[first:last], back)
        return back

    return added(_split_entries(rows, A.indptr, A.nnz))[:, None]


def gram(A: SparseMatrix, X: Array) -> Array:
    if _is_read_once(A, X):
        return cast(product_and_back(A, X, np.zeros((A.shape[0], 1), X.dtype)), X.dtype)
    return conj(matmul(A.T, conj(matmul(A, X))))


@kernel
def _add_moments(
    indptr: Array,
    indices: Array,
    parts: Array,
    by_index: bool,
    origin: Array,
    scale: float,
    out: Array,
) -> None:
    count = parts.shape[1]
    for i in range(len(indptr) - 1):
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[p] if by_index else i)
            d = deviation(parts[p, 0], origin[j, 0], scale)
            out[j, 0] += d
            out[j, 1] += d * d
            if count == 2:
                d = deviation(parts[p, 1], origin[j, 1], scale)
                out[j, 2] += d
                out[j, 3] += d * d
            out[j, np.uint64(2 * count)] += 1


def column_moments(A: SparseMatrix, origin: Array, scale: float) -> Array:
    parts, origin = as_real(A.data[:, None]), as_real(origin[:, None].copy())
    out = np.zeros((A.shape[1], 2 * parts.shape[1] + 1))
    _add_moments(A.indptr, A.indices, parts, A.format == "csr", origin, scale, out)
    return out


@kernel
def _add_squares(
    indptr: Array, indices: Array, parts: Array, by_index: bool, scale: float, out: Array
) -> None:
    for i in range(len(indptr) - 1):
        for p in range(indptr[i], indptr[i + 1]):
            for part in range(parts.shape[1]):
                out[indices[p] if by_index else i] += scaled_square(parts[p, part], scale)


def squared_norms(A: SparseMatrix, axis: int, scale: float) -> Array:
    out = np.zeros(A.shape[1 - axis])
    by_index = (axis == 0) == (A.format == "csr")
    _add_squares(A.indptr, A.indices, as_real(A.data[:, None]), by_index, scale, out)
    return out


def gather(A: SparseMatrix, rows: Array, weights: Array) -> SparseMatrix:
    picked = A[rows].tocsr()
    picked.data *= np.repeat(weights, np.diff(picked.indptr)).astype(real_dtype(A.dtype))
    return picked
