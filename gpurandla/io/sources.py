"""Matrices that can be read a few rows at a time."""

import importlib
import math
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla.io.archive import PathLike

HDF5_SUFFIXES = (".h5", ".hdf5", ".h5ad")
STREAMED_SUFFIXES = (".npy", ".zarr", *HDF5_SUFFIXES)


class Source(ABC):
    """`open` gives an object whose row slices are arrays or CSR matrices."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    nnz: int | None = None  # None for a dense matrix

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]: ...

    def read_into(self, handle: Any, start: int, out: Any) -> None:
        out[...] = handle[start : start + len(out)]

    def take(self, rows: Any) -> Any:
        """Distinct rows, in increasing order."""
        with self.open() as handle:
            return getattr(handle, "oindex", handle)[rows]


class Held(Source):
    """An array, memmap, CSR matrix or data set that the caller holds, and will close."""

    def __init__(self, matrix: Any) -> None:
        if scipy.sparse.issparse(matrix):
            self.nnz = matrix.nnz
        self.matrix, self.shape, self.dtype = matrix, tuple(matrix.shape), np.dtype(matrix.dtype)
        self.name = str(getattr(matrix, "filename", None) or f"the {type(matrix).__name__}")

    def open(self) -> AbstractContextManager[Any]:
        return nullcontext(self.matrix)

    def read_into(self, handle: Any, start: int, out: Any) -> None:
        mapping = getattr(handle, "_mmap", None)
        if mapping is not None and mapping.size() < len(mapping):  # touching it would be a SIGBUS
            raise OSError("the file has shrunk")
        super().read_into(handle, start, out)
        if mapping is not None and handle.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)  # or the whole file would count as resident


class NpyFile(Source):
    def __init__(self, path: PathLike) -> None:
        self.name, header = os.fspath(path), read_npy_header(path)
        self.shape, self.fortran, self.dtype, self.offset = header

    def open(self) -> AbstractContextManager[Any]:
        return open(self.name, "rb", buffering=0)

    def _mapped(self) -> Any:
        return np.load(self.name, mmap_mode="r")

    def read_into(self, handle: Any, start: int, out: Any) -> None:
        if self.fortran:
            out[...] = self._mapped()[start : start + len(out)]
            return
        raw = out if out.dtype == self.dtype else np.empty(out.shape, self.dtype)
        handle.seek(self.offset + start * raw[0].nbytes)
        left = raw.reshape(-1).view(np.uint8).data
        while left:
            if not (count := handle.readinto(left)):
                raise OSError("the file has shrunk")
            left = left[count:]
        if raw is not out:
            out[...] = raw

    def take(self, rows: Any) -> Any:
        if self.fortran:
            return np.array(self._mapped()[rows])
        out = np.empty((len(rows), self.shape[1]), self.dtype)
        with self.open() as handle:
            for i, row in enumerate(rows):
                self.read_into(handle, int(row), out[i : i + 1])
        return out


def parse_npy_header(file: Any, name: Any) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = read(file)
    except Exception as error:  # NumPy lets its tokenizer's errors through
        raise ValueError(f"{name} is not a .npy file: {error}") from None
    if dtype.hasobject:
        raise ValueError(f"{name} holds pickled objects, which are never loaded")
    return shape, fortran, dtype


def read_npy_header(path: PathLike) -> tuple[tuple[int, ...], bool, np.dtype[Any], int]:
    """Shape, order, dtype and offset of the data, all of which has to be there."""
    with open(path, "rb") as file:
        shape, fortran, dtype = parse_npy_header(file, path)
        offset, size = file.tell(), os.fstat(file.fileno()).st_size
    if size < (needed := offset + math.prod(shape) * dtype.itemsize):
        raise ValueError(
            f"{path} is truncated: shape {shape} needs {needed} bytes, and it has {size}"
        )
    return shape, fortran, dtype, offset


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"this needs {module}: install gpurandla with the extra '{extra}'"
        ) from None


class _CompressedRows:
    """A sparse matrix as AnnData stores it: a group of `data`, `indices` and `indptr`."""

    def __init__(self, group: Any) -> None:
        layout = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "csr"))
        self.by_columns = "csc" in str(layout)
        shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
        self.shape, self.data, self.indices = (
            tuple(map(int, shape)),
            group["data"],
            group["indices"],
        )
        self.indptr, self.dtype, self.nnz = group["indptr"], self.data.dtype, self.data.shape[0]

    def _run(self, kind: Any, indptr: Any, shape: tuple[int, ...]) -> Any:
        entries = slice(int(indptr[0]), int(indptr[-1]))
        matrix = kind((self.data[entries], self.indices[entries], indptr - indptr[0]), shape=shape)
        matrix.check_format()  # kernels trust the indices
        return matrix

    def __getitem__(self, rows: Any) -> Any:
        if self.by_columns:
            return self._run(scipy.sparse.csc_array, self.indptr[:], self.shape).tocsr()[rows]
        if not isinstance(rows, slice):
            return scipy.sparse.vstack(
                [self[row : row + 1] for row in map(int, rows)], format="csr"
            )
        start, stop, _ = rows.indices(self.shape[0])
        return self._run(
            scipy.sparse.csr_array, self.indptr[start : stop + 1], (stop - start, self.shape[1])
        )


def _matrices(node: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    if hasattr(node, "dtype"):
        if node.dtype.kind in "biufc" and len(node.shape or ()) >= 1:
            yield prefix, node
    elif all(name in node for name in ("data", "indices", "indptr")):
        yield prefix, node
    elif depth < 8:  # links can form a cycle
        for name in sorted(node.keys()):
            yield from _matrices(node[name], f"{prefix}/{name}".lstrip("/"), depth + 1)


def choose_member(path: Any, shapes: dict[str, Any], key: str | None) -> str:
    """The member named `key`, or else `X`, or else the only matrix. A shape of None is sparse."""
    matrices = [name for name, shape in shapes.items() if shape is None or len(shape) >= 2]
    wanted = [key.strip("/")] if key else ["X"] if "X" in matrices else matrices or list(shapes)
    if len(wanted) != 1 or wanted[0] not in shapes:
        held = ", ".join(map(repr, shapes)) or "no numeric array"
        raise ValueError(
            f"{path} holds {held}; choose one with `key`" + f", not {key!r}" * bool(key)
        )
    return wanted[0]


class Container(Source):
    """A matrix in an HDF5 file or a Zarr store, which is open only while it is read."""

    def __init__(self, path: PathLike, key: str | None) -> None:
        self.name = os.fspath(path)
        with self._root() as root:
            found = dict(_matrices(root))
            self.key = choose_member(
                path, {k: getattr(v, "shape", None) for k, v in found.items()}, key
            )
        with self.open() as matrix:
            self.shape, self.dtype = tuple(matrix.shape), np.dtype(matrix.dtype)
            self.nnz, self.by_columns = (
                getattr(matrix, "nnz", None),
                getattr(matrix, "by_columns", False),
            )

    @contextmanager
    def _root(self) -> Iterator[Any]:
        is_zarr = Path(self.name).is_dir()
        library = optional("zarr" if is_zarr else "h5py", "io")
        try:
            root = library.open(self.name, mode="r") if is_zarr else library.File(self.name, "r")
        except (OSError, ValueError) as error:
            raise ValueError(
                f"{self.name} cannot be read as {'Zarr' if is_zarr else 'HDF5'}: {error}"
            ) from None
        with nullcontext(root) if is_zarr else root:
            yield root

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self._root() as root:
            node = root[self.key] if self.key else root
            yield node if hasattr(node, "dtype") else _CompressedRows(node)


def is_stored_elsewhere(A: Any) -> bool:
    """Whether A is a memmap, an HDF5 data set or a Zarr array."""
    if isinstance(A, np.memmap):
        return getattr(A, "_mmap", None) is not None
    return type(A).__module__.partition(".")[0] in ("h5py", "zarr") and hasattr(A, "shape")


def open_source(path: PathLike, key: str | None = None) -> Source:
    os.stat(path)
    suffix = Path(path).suffix.lower()
    if suffix == ".npy":
        return NpyFile(path)
    if suffix in STREAMED_SUFFIXES or Path(path).is_dir():
        return Container(path, key)
    raise ValueError(
        f"{path} cannot be streamed, as {', '.join(STREAMED_SUFFIXES)} can; use `read_matrix`"
    )
