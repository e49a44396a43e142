"""NumPy's and SciPy's own files, HDF5 and Zarr, read whole."""

import math
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit
from gpurandla.io.sources import Container, choose_member, parse_npy_header, read_npy_header


def read_npy(path: PathLike, limit: Limit) -> Any:
    with open(path, "rb") as file:
        shape, _, dtype = parse_npy_header(file, path)
    limit.check(math.prod(shape) * dtype.itemsize)
    read_npy_header(path)
    return np.load(path, allow_pickle=False)


def read_npz(path: PathLike, key: str | None, limit: Limit) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            shapes, sizes = dict[str, Any](), dict[str, int]()
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                if name != member and key in (None, name):
                    with archive.open(member) as file:
                        shapes[name], _, dtype = parse_npy_header(file, f"{path}: {name}")
                    sizes[name] = math.prod(shapes[name]) * dtype.itemsize
            shapes = shapes or dict.fromkeys(
                name.removesuffix(".npy") for name in archive.namelist() if key
            )
        is_sparse = {"format", "shape", "data"} <= set(sizes)
        name = "shape" if is_sparse else choose_member(path, shapes, key)
        limit.check(sum(sizes.values()) if is_sparse else sizes[name])
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            if not is_sparse:
                return arrays[name]
            limit.check(sum(sizes.values()) + 8 * int(arrays["shape"].max()))
        A = scipy.sparse.load_npz(path)
        if hasattr(A, "check_format"):
            A.check_format()  # kernels trust the indices
        return scipy.sparse.csr_array(A)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError) as error:
        raise ValueError(f"{path} is damaged, or is not an .npz file: {error}") from None


def read_container(path: PathLike, key: str | None, limit: Limit) -> Any:
    source = Container(path, key)
    count = math.prod(source.shape) if source.nnz is None else 2 * source.nnz + max(source.shape)
    limit.check(count * source.dtype.itemsize)
    with source.open() as matrix:
        return matrix[:]
