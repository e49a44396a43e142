"""NumPy's .npy files, as a source of rows."""

import math
import os
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from gpurandla.io.archive import PathLike
from gpurandla.io.sources import Source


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
            out[...] = self._mapped()[start : start + len(out)].reshape(out.shape)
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
            return np.array(self._mapped()[rows]).reshape(len(rows), -1)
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
