"""Dense products, by direct calls of cuBLAS.

CuPy's `@` copies an operand that is a submatrix, a conjugate or a transposed stack, and takes its
precision from a setting of the whole process. These calls do neither.
"""

import functools
from typing import Any, NamedTuple

import cupy
import numpy as np

from gpurandla.backends.arrays import double_dtype, single_dtype, spans, transpose
from gpurandla.backends.costs import Precision, precision_of
from gpurandla.backends.cuda import device
from gpurandla.backends.cuda.copies import converted, copied
from gpurandla.backends.cuda.launch import blocks_for, launch
from gpurandla.backends.protocol import WIDENED_ENTRIES, Array, Product

_PLAIN, _TRANSPOSED, _ADJOINT = range(3)  # cublasOperation_t
_DATA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # cudaDataType_t
_COMPUTE_TYPES = {"float32": 68, "float64": 70, "tf32": 77}  # cublasComputeType_t
_DEFAULT_ALGORITHM = -1
# cuBLAS may add the terms of a product one after another. So a long single-precision sum is cut
# into runs, which also gives the card more to do at once, and the runs are added in double.
_RUN = 4096


class _Operand(NamedTuple):
    matrix: Any
    operation: int
    leading: int

    def arguments(self, stacked: bool) -> tuple[int, ...]:
        M = self.matrix
        step = M.strides[0] // M.itemsize if M.ndim > 2 else 0
        return M.data.ptr, _DATA_TYPES[M.dtype.char], self.leading, *[step] * stacked


def _leading_dimension(M: Array) -> int | None:
    """None unless cuBLAS can read M in place, as columns."""
    (rows, columns), (down, right) = M.shape[-2:], M.strides[-2:]
    if (rows > 1 and down != M.itemsize) or (M.ndim > 2 and M.strides[0] < 0):
        return None
    leading = right // M.itemsize if columns > 1 else rows
    return leading if leading >= rows else None


def _operand(M: Array) -> _Operand:
    if leading := _leading_dimension(M):
        return _Operand(M, _PLAIN, leading)
    if leading := _leading_dimension(transpose(M)):
        return _Operand(M, _TRANSPOSED, leading)
    return _operand(copied(M))


def gemm(
    A: Array,
    B: Array,
    out: Array,
    alpha: float = 1.0,
    beta: float = 0.0,
    *,
    conjugated: bool = False,
    precision: Precision | None = None,
) -> Array:
    """out <- alpha A B + beta out, with conj(A) if asked. A single matrix serves a whole stack."""
    if out.size == 0 or A.shape[-1] == 0:
        if out.size and beta != 1:
            out[...] = beta * out if beta else 0
        return out
    A, B, C = converted(A, out.dtype), converted(B, out.dtype), out
    if flipped := _leading_dimension(C) is None:
        A, B, C = transpose(B), transpose(A), transpose(C)
    operands = [_operand(A), _operand(B)]
    if conjugated and out.dtype.kind == "c":
        M = operands[flipped]  # cuBLAS conjugates only what it also transposes
        is_free = M.operation == _TRANSPOSED
        operands[flipped] = M._replace(operation=_ADJOINT) if is_free else _operand(M.matrix.conj())
    if (leading := _leading_dimension(C)) is None:
        raise ValueError(f"a product needs an output with a unit stride, got strides {out.strides}")
    (left, right), stacked, scalars = operands, C.ndim > 2, np.array([alpha, beta], C.dtype)
    (cupy.cuda.cublas.gemmStridedBatchedEx if stacked else cupy.cuda.cublas.gemmEx)(
        *(cupy.cuda.get_cublas_handle(), left.operation, right.operation),
        *(*C.shape[-2:], A.shape[-1], scalars.ctypes.data),
        *(*left.arguments(stacked), *right.arguments(stacked), scalars[1:].ctypes.data),
        *(*_Operand(C, _PLAIN, leading).arguments(stacked), *C.shape[:-2]),
        *(_COMPUTE_TYPES[precision or precision_of(C.dtype)], _DEFAULT_ALGORITHM),
    )
    return out


def _empty_product(A: Array, X: Array, dtype: Any, by_columns: bool) -> Array:
    stack, m, width = A.shape[:-2] or X.shape[:-2], A.shape[-2], X.shape[-1]
    if by_columns:
        return transpose(cupy.empty((*stack, width, m), dtype=dtype))
    return cupy.empty((*stack, m, width), dtype=dtype)


def matmul(A: Array, X: Array, precision: Precision | None = None) -> Array:
    if X.ndim == 1:
        return matmul(A, X[:, None], precision)[..., 0]
    out = _empty_product(A, X, np.promote_types(A.dtype, X.dtype), by_columns=True)
    return gemm(A, X, out, precision=precision)


def subtract_product(C: Array, V: Array, W: Array) -> None:
    gemm(V, W, C, alpha=-1.0, beta=1.0)


def minus_product(C: Array, V: Array, W: Array) -> Array:
    return gemm(V, W, copied(C), alpha=-1.0, beta=1.0)


def can_round(A: Array, precision: Precision, width: int) -> bool:
    return A.dtype == single_dtype(A.dtype) or A.nbytes < device.free_memory() // 2


def rounded(A: Array, precision: Precision) -> tuple[Array, Product]:
    """cuBLAS takes no mixed operands, so a double-precision matrix is copied at half its size."""
    return converted(A, single_dtype(A.dtype)), functools.partial(matmul, precision=precision)


def _in_runs(X: Array, count: int) -> Array:
    """The first `count` runs of rows as a stack, without a copy."""
    shape, strides = (count, _RUN, X.shape[1]), (_RUN * X.strides[0], *X.strides)
    return cupy.lib.stride_tricks.as_strided(X, shape, strides)


def inner(X: Array, Y: Array) -> Array:
    dtype = np.promote_types(X.dtype, Y.dtype)
    # Conjugating X is free in one order of the output, and the other is a small transposition.
    by_columns = dtype.kind == "c" and _leading_dimension(X) is not None

    def product(X: Array, Y: Array, out: Array) -> Array:
        return gemm(transpose(X), Y, transpose(out) if by_columns else out, conjugated=True)

    stack, sides = X.shape[:-2] or Y.shape[:-2], (X.shape[-1], Y.shape[-1])
    total = cupy.empty((*stack, *(sides[::-1] if by_columns else sides)), dtype=double_dtype(dtype))
    if dtype == total.dtype or total.size == 0 or X.size + Y.size <= WIDENED_ENTRIES:
        return product(X, Y, total)
    runs_at_once = 1 if stack else max(1, device.tile_bytes // total.nbytes)
    for rows in spans(X.shape[-2], _RUN * runs_at_once):
        left, right = X[..., rows, :], Y[..., rows, :]
        whole, rest = (0, 1) if stack else divmod(rows.stop - rows.start, _RUN)
        partials = cupy.empty((whole + bool(rest), *total.shape), dtype=dtype)
        if whole:
            product(_in_runs(left, whole), _in_runs(right, whole), partials[:whole])
        if rest:
            product(left[..., whole * _RUN :, :], right[..., whole * _RUN :, :], partials[whole])
        arguments = partials, len(partials), total.size, rows.start > 0, total
        launch("add_partials", (dtype,), blocks_for(total.size), *arguments)
    return transpose(total) if by_columns else total
