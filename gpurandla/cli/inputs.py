"""Finds the input files, and brings each to a device."""

import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import gpurandla as gr
from gpurandla.backends import Backend
from gpurandla.cli.options import Shared
from gpurandla.cli.store import is_result_file
from gpurandla.io.limits import available_memory, parse_size
from gpurandla.io.readers import SUFFIXES, format_of
from gpurandla.io.sources import STREAMED_SUFFIXES, open_source
from gpurandla.io.text import tell
from gpurandla.operators.wrap import working_dtype

_HELD_SHARE = 0.7  # of the free memory


def _is_zarr(path: Path) -> bool:
    return path.suffix == ".zarr" or any(
        (path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")
    )


def expand(paths: list[Path]) -> list[Path]:
    """Each file once, with a folder standing for the matrix files directly in it."""
    found: dict[Path, Path] = {}
    for path in paths:
        members = [path]
        if path.is_dir() and not _is_zarr(path):
            visible = sorted(
                p for p in path.iterdir() if not p.name.startswith(".") and not is_result_file(p)
            )
            members = [
                p for p in visible if (_is_zarr(p) if p.is_dir() else p.suffix.lower() in SUFFIXES)
            ]
            if not members:
                raise ValueError(f"{path} holds no file that ends in {', '.join(SUFFIXES)}")
            if others := [p.name for p in visible if p not in members]:
                tell(
                    path, f"passed over {', '.join(others[:5])}" + ", and more" * (len(others) > 5)
                )
        for member in members:
            found.setdefault(member.resolve(), member)
    return list(found.values())


def to_backend(A: Any, backend: Backend) -> Any:
    if backend.name == "cpu":
        return A
    return backend.device.to_device(A.astype(working_dtype(A.dtype, "the file"), copy=False))


def load_matrix(path: Path, backend: Backend, shared: Shared) -> Any:
    """The matrix on the device, or a stream of it if it would leave too little memory for work."""
    free = backend.device.free_memory()
    budget, largest = free // 2, _HELD_SHARE * min(free, available_memory())
    if shared.memory is not None:
        largest = (budget := parse_size("--memory", shared.memory)) // 2
    options: dict[str, Any] = {
        "device": backend.name,
        "memory": budget,
        "progress": sys.stderr.isatty(),
    }

    def is_large(matrix: Any) -> bool:
        nnz = getattr(matrix, "nnz", None)
        size = (math.prod(matrix.shape) if nnz is None else 2 * nnz) * working_dtype(
            matrix.dtype, str(path)
        ).itemsize
        return len(matrix.shape) == 2 and size > largest

    if path.suffix.lower() in STREAMED_SUFFIXES and shared.columns is None:
        source = open_source(path, shared.key)
        if is_large(source) and not getattr(source, "by_columns", False):
            return gr.stream(path, key=shared.key, **options)
    A = gr.read_matrix(path, **shared.reading())
    return (
        gr.stream(A, **options) if backend.name != "cpu" and is_large(A) else to_backend(A, backend)
    )


def load_graph(path: Path, shared: Shared) -> Any:
    if shared.labels is not None:
        raise ValueError("an edge list has no row labels; choose its columns with --columns")
    return gr.read_graph(path, **shared.reading())


def load_laplacian(path: Path, shared: Shared) -> Any:
    """The file's matrix if it has a negative entry, and else the Laplacian of its graph."""
    if format_of(path) != "table":
        A = gr.read_matrix(path, **shared.reading())
        if A.min() < 0:
            return A
    W = load_graph(path, shared)
    W = W - scipy.sparse.diags_array(W.diagonal())
    tell(path, "took this as a graph, and solved with its Laplacian")
    return (scipy.sparse.diags_array(W.sum(axis=1)) - W).tocsr()


def design_matrix(X: Any, degree: int, intercept: bool) -> Any:
    """A column of ones if asked for, then the columns of X, their squares, and so on."""
    if scipy.sparse.issparse(X):
        powers = [X.astype(float).power(p) for p in range(1, degree + 1)]
        return scipy.sparse.hstack([np.ones((X.shape[0], 1))] * intercept + powers, format="csr")
    X = X.reshape(len(X), -1).astype(working_dtype(X.dtype, "A"))
    return np.hstack([np.ones_like(X[:, :1])] * intercept + [X**p for p in range(1, degree + 1)])
