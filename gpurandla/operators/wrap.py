"""Checks an input and wraps it, once, at the door."""

import os
from typing import Any

import numpy as np

from gpurandla.backends import Array, Backend, backend_of, get_backend, on_gpu
from gpurandla.backends.arrays import cast, finite_scale
from gpurandla.io.sources import Held, Source, is_stored_elsewhere
from gpurandla.operators.base import Operator
from gpurandla.operators.distributed import Distributed, is_distributed
from gpurandla.operators.matrix_free import MatrixFree
from gpurandla.operators.stored import Dense, Sparse
from gpurandla.operators.streamed import Streamed


def working_dtype(dtype: Any, name: str) -> np.dtype[Any]:
    dtype = np.dtype(dtype).newbyteorder("=")
    if dtype.kind in "biu":
        return np.dtype(np.float64)
    if dtype == np.float16:
        return np.dtype(np.float32)
    if dtype.char not in "fdFD":
        raise TypeError(
            f"{name} must hold booleans, integers, or real or complex floats of at most double "
            f"precision, got dtype {dtype}"
        )
    return dtype


def require_device(name: str, found: Backend, expected: Backend) -> None:
    if found is not expected:
        raise TypeError(
            f"{name} is on {found.name} but the other operand is on {expected.name}; move one with "
            "cupy.asarray(x) or cupyx.scipy.sparse.csr_matrix(x), or back with x.get()"
        )


def _dense(value: Any, name: str) -> Array:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    value = value.compute() if is_distributed(value) else value
    if not on_gpu(value):
        try:
            is_frame = hasattr(value, "to_numpy")
            value = np.asarray(value)
            if is_frame and value.dtype == object:  # columns of mixed or nullable types
                value = value.astype(np.float64)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    return cast(value, working_dtype(value.dtype, name))


def as_array(value: Any, name: str, backend: Backend, *, finite: bool = True) -> Array:
    """A dense operand of any shape, on `backend`. Lists belong to no device, and are moved."""
    if backend_of(value).sparse.is_sparse(value):
        value = value.toarray()
    array = _dense(value, name)
    if isinstance(value, list | tuple | range | int | float | complex):
        array = backend.device.to_device(array)
    require_device(name, backend_of(array), backend)
    if finite:
        finite_scale(array, name)
    return array


def as_integers(value: Any, name: str, backend: Backend, below: int | None = None) -> Array:
    """Indices in [0, below) as int64; with no bound, any 64-bit keys, signed or not."""
    if not hasattr(value, "shape") or isinstance(value, np.generic):
        listed = np.asarray(value)
        if listed.dtype.kind == "f" and all(
            isinstance(x, int) for x in np.array(value, object).flat
        ):
            listed = np.array(value, np.uint64)  # NumPy makes floats of small and huge integers
        value = backend.device.to_device(listed)
    value = value if on_gpu(value) else np.asarray(value)
    require_device(name, backend_of(value), backend)
    if value.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers of at most 64 bits, got dtype {value.dtype}")
    if below is None:
        return cast(value, np.uint64 if value.dtype == np.uint64 else np.int64)
    value = cast(value, np.int64)
    if bool(((value < 0) | (value >= below)).any()):
        found = f"{int(value.min())} to {int(value.max())}"
        raise ValueError(f"{name} must lie from 0 to {below - 1}, got {found}")
    return value


def check_shape(shape: tuple[int, ...], name: str, stacks: bool = False) -> None:
    if len(shape) < 2 or (len(shape) > 2 and not stacks):
        raise ValueError(f"{name} must be a matrix with two dimensions, got shape {tuple(shape)}")
    if 0 in shape:
        raise ValueError(f"{name} must not be empty, got shape {tuple(shape)}")


def host_source(matrix: Any) -> Source:
    if get_backend("cpu").sparse.is_sparse(matrix):
        check_shape(matrix.shape, "source")
        if matrix.format != "csr":
            dtype = working_dtype(matrix.dtype, "source")
            matrix = get_backend("cpu").sparse.canonical(matrix, dtype).tocsr()
    elif not (isinstance(matrix, np.ndarray) or is_stored_elsewhere(matrix)):
        matrix = _dense(matrix, "source")
    return Held(matrix)


def streamed(
    source: Source,
    backend: Backend,
    memory: int | None = None,
    block_rows: int | None = None,
    progress: bool = False,
) -> Streamed:
    check_shape(source.shape, source.name)
    if getattr(source, "by_columns", False):
        raise ValueError(
            f"{source.name} is stored by columns, and cannot be streamed; use `read_matrix`"
        )
    with backend.activate():
        memory = memory or backend.device.free_memory() // 2
    return Streamed(
        source, working_dtype(source.dtype, source.name), backend, memory, block_rows, progress
    )


def backend_of_input(A: Any) -> Backend:
    """Where an input lives. A matrix-free operator of the user's own says so by `device`."""
    if isinstance(A, Operator):
        return A.backend
    if is_distributed(A):
        return backend_of(A._meta)
    device = getattr(A, "device", None) if is_matrix_free(A) else None
    if device is None:
        return backend_of(A)
    return get_backend(f"cuda:{device.id}" if hasattr(device, "id") else str(device))


def is_matrix_free(A: Any) -> bool:
    return hasattr(A, "shape") and (hasattr(A, "matmat") or hasattr(A, "matvec"))


def as_operator(
    A: Any, name: str = "A", *, like: Operator | None = None, stacks: bool = False
) -> Operator:
    """Wrap A. NaN and inf are left to the first pass, which finds them for free."""
    backend = backend_of_input(A)
    if (
        isinstance(like, Streamed)
        and backend.name == "cpu"
        and like.backend is not backend
        and not isinstance(A, Operator)
    ):
        return streamed(host_source(A), like.backend).renamed(name)  # it follows the stream
    if like is not None:
        require_device(name, backend, like.backend)
    if isinstance(A, Operator):
        return A.renamed(name)
    if is_distributed(A):
        A = A.copy().compute_chunk_sizes() if np.isnan(A.shape).any() else A
        check_shape(A.shape, name)
        return Distributed(A, working_dtype(A.dtype, name), name)
    if is_stored_elsewhere(A) and len(A.shape) == 2:
        return streamed(Held(A), backend).renamed(name)
    if backend.sparse.is_sparse(A):
        check_shape(A.shape, name)
        matrix = backend.sparse.compressed(A, working_dtype(A.dtype, name))
        return Sparse(matrix, name, canonical=False)
    if is_matrix_free(A):
        check_shape(A.shape, name)
        return MatrixFree(A, working_dtype(getattr(A, "dtype", None), name), backend, name)
    if isinstance(A, str | os.PathLike):
        raise TypeError(
            f"{name} must be a matrix, got the path {A!r}; use `stream` or `read_matrix`"
        )
    A = _dense(A, name)
    check_shape(A.shape, name, stacks)
    return Dense(A, name)
