"""Matrices that can be read a few rows at a time."""

import base64
import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import scipy.sparse


class Source(ABC):
    """`open` gives an object whose row slices are arrays or CSR matrices.

    A matrix that is stored by columns is served as its transpose, with `is_transposed` set.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    nnz: int | None = None  # None for a dense matrix
    is_transposed = False

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]: ...

    def describe(self, matrix: Any) -> None:
        self.shape, self.dtype = tuple(matrix.shape), np.dtype(matrix.dtype)
        self.nnz = getattr(matrix, "nnz", None)
        self.is_transposed = getattr(matrix, "is_transposed", False)

    def read_into(self, handle: Any, start: int, out: Any) -> None:
        out[...] = unmasked(handle[start : start + len(out)], self.name).reshape(out.shape)

    def take(self, rows: Any) -> Any:
        """Distinct rows, in increasing order."""
        with self.open() as handle:
            found = unmasked(getattr(handle, "oindex", handle)[rows], self.name)
        return found.reshape(len(rows), -1) if found.ndim > 2 else found


def unmasked(array: Any, name: str) -> Any:
    """The values under a mask are not data, so they go on as NaN, which every method refuses."""
    if not isinstance(array, np.ma.MaskedArray):
        return array
    if not np.ma.is_masked(array):
        return array.data
    return np.ma.filled(array if array.dtype.kind in "fc" else array.astype(np.float64), np.nan)


class Held(Source):
    """An array, memmap, CSR matrix or data set that the caller holds, and will close."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.describe(matrix)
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


class CompressedRows:
    """A sparse matrix in an HDF5 or Zarr group of `data`, `indices` and `indptr`."""

    def __init__(self, parts: tuple[Any, Any, Any], shape: Any, is_transposed: bool) -> None:
        self.data, self.indices, self.indptr = parts
        self.shape, self.is_transposed = tuple(map(int, shape)), is_transposed
        self.dtype, self.nnz = self.data.dtype, self.data.shape[0]

    @classmethod
    def of(cls, group: Any) -> "CompressedRows":
        parts = group["data"], group["indices"], group["indptr"]
        shape = group.attrs.get("shape", group.attrs.get("h5sparse_shape"))
        if shape is None:  # Cell Ranger stores genes by cells in columns, so cells come as rows
            return cls(parts, group["shape"][:][::-1], is_transposed=False)
        layout = group.attrs.get("encoding-type", group.attrs.get("h5sparse_format", "csr"))
        by_columns = "csc" in str(layout)
        return cls(parts, shape[::-1] if by_columns else shape, by_columns)

    def __getitem__(self, rows: Any) -> Any:
        if not isinstance(rows, slice):
            return scipy.sparse.vstack([self[i : i + 1] for i in map(int, rows)], format="csr")
        start, stop, _ = rows.indices(self.shape[0])
        indptr = self.indptr[start : stop + 1].astype(np.int64)
        entries = slice(int(indptr[0]), int(indptr[-1]))
        index = np.int32 if max(entries.stop - entries.start, *self.shape) < 2**31 else np.int64
        indices = self.indices[entries]
        if len(indices) and not 0 <= indices.min() <= indices.max() < self.shape[1]:
            raise ValueError(f"column indices must be < {self.shape[1]}")  # kernels trust them
        parts = self.data[entries], indices.astype(index), (indptr - indptr[0]).astype(index)
        matrix = scipy.sparse.csr_array(parts, shape=(stop - start, self.shape[1]))
        matrix.check_format()
        return matrix


class Unpacked:
    """A data set whose attributes say how its values were packed, by the CF conventions."""

    def __init__(self, stored: Any, attributes: Mapping[str, Any], fill: Any = None) -> None:
        def given(name: str, default: Any) -> Any:
            return np.ravel(attributes[name])[0] if name in attributes else default

        self.stored, self.shape = stored, tuple(stored.shape)
        self._scale, self._offset = given("scale_factor", 1), given("add_offset", 0)
        marks = [attributes.get(name, []) for name in ("_FillValue", "missing_value")]
        self._fills = [x for mark in (*marks, fill) for x in np.ravel(mark) if _is_number(x)]
        self._unsigned = "true" in str(attributes.get("_Unsigned", "")).lower()
        factors = (type(x) for x in (self._scale, self._offset) if not isinstance(x, int))
        self.dtype = np.result_type(np.dtype(stored.dtype).newbyteorder("="), np.float32, *factors)

    @classmethod
    def if_packed(cls, stored: Any, attributes: Mapping[str, Any], fill: Any = None) -> Any:
        unpacked = cls(stored, attributes, fill)
        is_plain = (unpacked._scale, unpacked._offset) == (1, 0) and not unpacked._fills
        return stored if is_plain and not unpacked._unsigned else unpacked

    def __getitem__(self, rows: Any) -> Any:
        by_index = getattr(self.stored, "oindex", self.stored)
        raw = np.asarray((self.stored if isinstance(rows, slice) else by_index)[rows])
        missing = np.isin(raw, np.array(self._fills).astype(raw.dtype))
        raw = raw.view(raw.dtype.str.replace("i", "u")) if self._unsigned else raw
        values = raw.astype(self.dtype)
        values *= self._scale
        values += self._offset
        values[missing] = np.nan
        return values


def _is_number(x: Any) -> bool:
    return isinstance(x, np.integer | np.floating | int | float) and not math.isnan(x)


def data_set(node: Any) -> Any:
    """What to read in place of an HDF5 or Zarr node."""
    if not hasattr(node, "dtype"):
        return CompressedRows.of(node)
    attributes = dict(getattr(node, "attrs", {}))
    if isinstance(fill := attributes.get("_FillValue"), str):  # xarray's form in Zarr's JSON
        attributes["_FillValue"] = np.frombuffer(base64.b64decode(fill), "<f8")
    # In Zarr's second format, xarray keeps the mark for missing values as the array's own.
    own = getattr(node, "fill_value", None) if "_ARRAY_DIMENSIONS" in attributes else None
    return Unpacked.if_packed(node, attributes, own)
