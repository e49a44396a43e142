"""The two products of cuBLAS that the back end calls directly, on raw pointers."""

import ctypes

import numpy as np

from tests.cuda.standin.array import product
from tests.cuda.standin.state import Compute, count, thread

_DTYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
_FULL, _TF32 = {4: 68, 8: 70}, 77


class Pointer(int):
    """An address that remembers its array, so that every access can be checked."""

    def __new__(cls, array, device):
        pointer = super().__new__(cls, array.ctypes.data)
        pointer.array, pointer.device = array, device
        return pointer


def _matrices(pointer, code, leading, step, batch, shape, operation=0):
    rows, columns = shape[::-1] if operation else shape
    array, size = pointer.array, pointer.array.itemsize
    if pointer.device != thread.device:
        raise ValueError(f"an array on GPU {pointer.device} was used on GPU {thread.device}")
    if array.dtype != _DTYPES[code] or leading < rows or step < 0:
        raise ValueError("CUBLAS_STATUS_INVALID_VALUE")
    Compute.uses(array)
    strides = step * size, size, leading * size
    view = np.lib.stride_tricks.as_strided(array, (batch, rows, columns), strides)
    if np.lib.array_utils.byte_bounds(view)[1] > np.lib.array_utils.byte_bounds(array)[1]:
        raise ValueError("a product would reach past the end of an array")
    view = view.swapaxes(1, 2) if operation else view
    return view.conj() if operation == 2 else view


def gemmStridedBatchedEx(handle, op_a, op_b, m, n, k, alpha, *rest):
    a, b, beta, c, (batch, compute, _) = rest[:4], rest[4:8], rest[8], rest[9:13], rest[13:]
    A, B = _matrices(*a, batch, (m, k), op_a), _matrices(*b, batch, (k, n), op_b)
    C = _matrices(*c, batch, (m, n))
    width = np.finfo(C.dtype).bits // 8
    if handle != thread.device or compute not in (_FULL[width], _TF32 * (width == 4)):
        raise ValueError("CUBLAS_STATUS_NOT_SUPPORTED")
    alpha, beta = (np.frombuffer(ctypes.string_at(p, C.itemsize), C.dtype) for p in (alpha, beta))
    count("calls")
    found = alpha * product(A, B, compute == _TF32)
    C[...] = found + beta * C if beta[0] else found


def gemmEx(handle, op_a, op_b, m, n, k, alpha, *rest):
    a, b, beta, c, modes = rest[:3], rest[3:6], rest[6], rest[7:10], rest[10:]
    gemmStridedBatchedEx(handle, op_a, op_b, m, n, k, alpha, *a, 0, *b, 0, beta, *c, 0, 1, *modes)
