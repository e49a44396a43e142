"""Finds the input files, and brings each to a device."""

import dataclasses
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
from gpurandla.files.checkpoints import checkpoint_of, checkpoints_in
from gpurandla.files.formats import SUFFIXES, format_of
from gpurandla.files.matrix import Labelled
from gpurandla.files.readers import STREAMED, labelled, open_source, read_labelled
from gpurandla.files.text import quietly, tell
from gpurandla.io.limits import available_memory, parse_size
from gpurandla.operators.narrow import working_dtype
from gpurandla.results import Result
from gpurandla.results.host import on_host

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
                raise ValueError(f"{path} holds no file that ends in {' '.join(SUFFIXES)}")
            if others := [p.name for p in visible if p not in members]:
                tell(
                    path, f"passed over {', '.join(others[:5])}" + ", and more" * (len(others) > 5)
                )
        for member in members:
            found.setdefault(member.resolve(), member)
    return list(found.values())


def split_checkpoints(paths: list[Path]) -> tuple[list[Path], list[Path]]:
    """The checkpoints, and the other files. A model's folder stands for its checkpoints alone."""
    models, others = [], []
    for path in paths:
        is_model = path.is_dir() and any(path.glob("*config.json")) | any(path.glob("*.index.json"))
        if is_model and (found := checkpoints_in(path)):
            models += found
        else:
            others.append(path)
    others = expand(others)
    models += [whole for path in others if (whole := checkpoint_of(path))]
    return list(dict.fromkeys(models)), [path for path in others if not checkpoint_of(path)]


def to_backend(A: Any, backend: Backend) -> Any:
    if backend.name == "cpu":
        return A
    return backend.device.to_device(A.astype(working_dtype(A.dtype, "the file"), copy=False))


def load_matrix(
    path: Path, backend: Backend, shared: Shared, flat: bool = False, gaps: bool = False
) -> Labelled:
    """The matrix on the device, or a stream of it if it would leave too little memory for work.

    If `flat`, all axes but the first of a larger array make up the columns. With `gaps`, a
    table's missing values become NaN.
    """
    free = backend.device.free_memory()
    budget, largest = free // 2, _HELD_SHARE * min(free, available_memory())
    if shared.memory is not None:
        largest = (budget := parse_size("--memory", shared.memory)) // 2

    def is_large(matrix: Any) -> bool:
        nnz, dtype = getattr(matrix, "nnz", None), working_dtype(matrix.dtype, str(path))
        size = (math.prod(matrix.shape) if nnz is None else 2 * nnz) * dtype.itemsize
        return (len(matrix.shape) == 2 or flat) and size > largest

    def as_stream(source: Any) -> Any:
        return gr.stream(source, device=backend.name, memory=budget, progress=sys.stderr.isatty())

    if format_of(path) in STREAMED and shared.columns is None:
        with quietly():
            streams = is_large(open_source(path, shared.key))
        if streams:
            return labelled(source := open_source(path, shared.key), as_stream(source))
    found = read_labelled(path, gaps=gaps, **shared.reading())
    if (A := found.matrix).ndim > 2 and flat:
        tell(path, f"took each of the {len(A)} arrays of shape {A.shape[1:]} as a row")
        A = A.reshape(len(A), -1)
    is_too_large = backend.name != "cpu" and is_large(A)
    return found._replace(matrix=as_stream(A) if is_too_large else to_backend(A, backend))


def load_graph(path: Path, shared: Shared) -> Any:
    if shared.labels is not None:
        raise ValueError("an edge list has no row labels; choose its columns with --columns")
    return gr.read_graph(path, **shared.reading())


def with_names(result: Result, found: Labelled) -> Result:
    rows, columns = (names and np.array(names) for names in found.names())
    options = dict(result.options)
    if found.places is not None and hasattr(result, "columns"):
        options["file_columns"] = [found.places[j] for j in on_host(result.columns).tolist()]
    return dataclasses.replace(result, row_names=rows, column_names=columns, options=options)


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


def design_matrix(found: Labelled, degree: int, intercept: bool) -> Labelled:
    """A column of ones if asked for, then the columns of the matrix, their squares, and so on."""
    X, (rows, names), powers = found.matrix, found.names(), range(1, degree + 1)
    if scipy.sparse.issparse(X):
        parts = [np.ones((X.shape[0], 1))] * intercept + [X.astype(float).power(p) for p in powers]
        A = scipy.sparse.hstack(parts, format="csr")
    else:
        X = X.reshape(len(X), -1).astype(working_dtype(X.dtype, "A"))
        A = np.hstack([np.ones_like(X[:, :1])] * intercept + [X**p for p in powers])
    terms = [name + f"^{p}" * (p > 1) for p in powers for name in names or ()]
    return Labelled(A, lambda: (rows, ["intercept"] * intercept + terms if terms else None))
