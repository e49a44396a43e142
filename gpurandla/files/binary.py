"""The files of NumPy, SciPy and MATLAB, read whole."""

import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import scipy  # which loads scipy.io on first use
import scipy.sparse

from gpurandla.files.matrix import choose_member
from gpurandla.files.npy import parse_npy_header, read_npy_header
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit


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


def read_matlab(path: PathLike, key: str | None, limit: Limit) -> Any:
    problems = scipy.io.matlab.MatReadError, OSError, zlib.error, TypeError, ValueError, IndexError
    try:
        held = {
            name: (shape, kind) for name, shape, kind in scipy.io.whosmat(path, appendmat=False)
        }
    except problems as error:
        raise ValueError(f"{path} cannot be read as a MATLAB file: {error}") from None
    # Everything has two axes there, so what is long in both comes first.
    shapes = {
        name: tuple(size for size in shape if size > 1)
        for name, (shape, kind) in held.items()
        if kind not in ("char", "cell", "object", "function")
    }
    is_collection = held.get("Problem", ((), ""))[1] == "struct" and key is None
    name = "Problem" if is_collection else choose_member(path, shapes, key)
    shape, kind = held[name]
    # The header of a sparse matrix or a structure does not say how much it holds.
    is_plain = kind not in ("sparse", "struct")
    limit.check(8 * math.prod(shape) if is_plain else max(8 * max(shape), os.path.getsize(path)))
    try:
        A = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
        A = A["A"][0, 0] if is_collection else A  # as the SuiteSparse collection has it
        if scipy.sparse.issparse(A):
            (A := A.tocsc()).check_format()  # kernels trust the indices
    except problems as error:
        raise ValueError(f"{path} cannot be read as a MATLAB file: {error}") from None
    return scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A
