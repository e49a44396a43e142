"""HDF5 files and Zarr stores, and the formats built on them: AnnData, NetCDF, 10x and MATLAB."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads scipy.io on first use

from gpurandla.extras import optional
from gpurandla.files.matrix import choose_member
from gpurandla.files.text import tell
from gpurandla.io.archive import PathLike
from gpurandla.io.sources import CompressedRows, Source, Unpacked, data_set

_SPARSE = ({"data", "indices", "indptr"}, {"data", "ir", "jc"})


def _is_numeric(dtype: Any) -> bool:
    return dtype.kind in "biufc" or dtype.names == ("real", "imag")


def _matrices(node: Any, prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    if hasattr(node, "dtype"):
        if _is_numeric(node.dtype) and len(node.shape or ()) >= 1:
            yield prefix, node
    elif any(parts <= set(node.keys()) for parts in _SPARSE):
        yield prefix, node
    elif depth < 8:  # links can form a cycle
        for name in sorted(node.keys()):
            if (child := node.get(name)) is not None and name != "#refs#":  # None: a dangling link
                yield from _matrices(child, f"{prefix}/{name}".lstrip("/"), depth + 1)


def _strings(node: Any) -> list[str]:
    values = (node if hasattr(node, "dtype") else node["values"])[:]
    return [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]


class _FromMatlab:
    """MATLAB stores by columns, and complex numbers as pairs."""

    is_transposed = True

    def __init__(self, node: Any) -> None:
        self.node, self.shape = node, node.shape
        self.dtype = (
            np.result_type(node.dtype["real"], np.complex64) if node.dtype.names else node.dtype
        )

    def __getitem__(self, rows: Any) -> Any:
        found = self.node[rows]
        return found["real"] + 1j * found["imag"] if found.dtype.names else found


class Container(Source):
    """A matrix in an HDF5 file or a Zarr store, which is open only while it is read."""

    def __init__(self, path: PathLike, key: str | None) -> None:
        self.name = os.fspath(path)
        with self._root() as root:
            found = dict(_matrices(root))
            shapes = {name: getattr(node, "shape", None) for name, node in found.items()}
            self.key = choose_member(path, shapes, key)
            if shapes[self.key] is None and "shape" in found[self.key]:
                tell(path, "took this for Cell Ranger's genes by cells, and read cells as rows")
        with self.open() as matrix:
            self.describe(matrix)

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
            if "MATLAB_sparse" in node.attrs:
                shape = len(node["jc"]) - 1, node.attrs["MATLAB_sparse"]
                yield CompressedRows(
                    (_FromMatlab(node["data"]), node["ir"], node["jc"]), shape, True
                )
            else:
                yield _FromMatlab(node) if "MATLAB_class" in node.attrs else data_set(node)

    def names(self) -> tuple[Sequence[str] | None, Sequence[str] | None]:
        with self._root() as root:
            if hasattr(root, "dtype"):
                return None, None
            node = root[self.key]
            if not hasattr(node, "dtype") and "barcodes" in node:
                genes = node["features/name"] if "features" in node else node["gene_names"]
                return _strings(node["barcodes"]), _strings(genes)

            def index(name: str) -> list[str] | None:
                frame = root.get(name)
                label = None if frame is None else frame.attrs.get("_index")
                return label and _strings(frame[label])

            has_genes = self.key == "X" or self.key.startswith("layers/")
            columns = (
                index("raw/var") if self.key == "raw/X" else index("var") if has_genes else None
            )
            return index("obs") if columns or self.key.startswith("obsm/") else None, columns


class ClassicNetcdf(Source):
    def __init__(self, path: PathLike, key: str | None) -> None:
        self.name = os.fspath(path)
        with self._file() as file:
            shapes = {k: v.shape for k, v in file.variables.items() if v.typecode() != "c"}
        self.key = choose_member(path, shapes, key)
        with self.open() as matrix:
            self.describe(matrix)

    def _file(self) -> Any:
        try:
            return scipy.io.netcdf_file(self.name, mmap=True)
        except (ValueError, TypeError, IndexError, KeyError) as error:
            raise ValueError(f"{self.name} cannot be read as NetCDF: {error}") from None

    @contextmanager
    def open(self) -> Iterator[Any]:
        with self._file() as file:
            # Unpacking copies, so nothing that is read refers to the mapping.
            rows = Unpacked(file.variables[self.key].data, file.variables[self.key]._attributes)
            try:
                yield rows
            finally:
                rows.stored = None
