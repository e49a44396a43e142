"""Reads a matrix or a graph from any supported file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla import checks
from gpurandla.io.archive import PathLike
from gpurandla.io.binary import read_container, read_npy, read_npz
from gpurandla.io.graphs import read_edges
from gpurandla.io.limits import Limit
from gpurandla.io.market import is_market, read_market
from gpurandla.io.sources import STREAMED_SUFFIXES
from gpurandla.io.tables import TableOptions, chosen_columns, read_table
from gpurandla.io.text import tell
from gpurandla.tracing import phase

SUFFIXES = (*STREAMED_SUFFIXES, ".npz", ".mtx", ".mm", ".csv", ".tsv", ".txt", ".dat", ".gz")
_SIGNATURES = {b"\x93NUMPY": "npy", b"PK\x03\x04": "npz", b"\x89HDF": "container"}
_BY_SUFFIX = {".npy": "npy", ".npz": "npz", ".mtx": "market", ".mm": "market"}


def format_of(path: PathLike) -> str:
    """By the first bytes, or else by the name."""
    if os.path.isdir(path):
        return "container"
    with open(path, "rb") as file:
        start = file.read(8)
    for signature, kind in _SIGNATURES.items():
        if start.startswith(signature):
            return kind
    suffix = Path(os.fspath(path).lower().removesuffix(".gz")).suffix
    if suffix in _BY_SUFFIX or suffix in STREAMED_SUFFIXES:
        return _BY_SUFFIX.get(suffix, "container")
    return "market" if is_market(path) else "table"


def _checked(options: TableOptions) -> TableOptions:
    if not isinstance(options.header, bool | None):
        raise TypeError(f"header must be True, False or None, got {options.header!r}")
    checks.choice("decimal", options.decimal, (None, ".", ","))
    checks.integer("skip_rows", options.skip_rows, 0)
    checks.integer(
        "labels",
        int(options.labels) if isinstance(options.labels, bool) else options.labels or 0,
        0,
    )
    return options


def _read_stored(path: PathLike, kind: str, key: str | None, limit: Limit) -> Any:
    if kind == "market":
        A = read_market(path, limit)
        if not np.isfinite(A.data if scipy.sparse.issparse(A) else A).all():
            raise ValueError(f"{path} holds a number too large for double precision")
        return A
    A = (
        read_npy(path, limit)
        if kind == "npy"
        else (read_npz if kind == "npz" else read_container)(path, key, limit)
    )
    if A.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds values of dtype {A.dtype}, not numbers")
    return A


def read_matrix(
    path: PathLike,
    *,
    header: bool | None = None,
    labels: int | None = None,
    columns: Sequence[int | str | slice] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    key: str | None = None,
    max_bytes: str | int | None = None,
) -> Any:
    """Read a NumPy array, or a CSR array from a sparse format. Nothing is ever unpickled.

    Reads .npy, .npz (dense or SciPy's sparse), Matrix Market, HDF5, AnnData, Zarr and text tables;
    text may be gzipped. For a table, the choices left at None are made from its contents, and are
    reported through the logger "gpurandla". What is missing, ambiguous or not a number is a
    `ValueError` with its line and column.

    Parameters
    ----------
    header : bool
        Whether a row of column names comes before the data.
    labels : int
        How many leading columns label the rows.
    columns : sequence of int, str or slice
        The columns to read, by name or by their place in the file, counted from 0.
    delimiter, decimal : str
        One character each. A delimiter of " " stands for any white space.
    skip_rows : int
        Lines to pass over at the top.
    key : str
        The member of an .npz, HDF5 or Zarr file that holds several.
    max_bytes : str or int
        Refuse a file that needs more memory than this; by default, more than is available.

    Examples
    --------
    >>> _ = Path("small.csv").write_text("x;y\\n1,5;2\\n3;4\\n")
    >>> gr.read_matrix("small.csv")
    array([[1.5, 2. ],
           [3. , 4. ]])
    """
    options = _checked(TableOptions(header, labels, columns, delimiter, decimal, skip_rows))
    with phase("read_matrix"):
        kind, limit = format_of(path), Limit.of(path, max_bytes)
        if kind == "table":
            return read_table(path, options, limit)
        A = _read_stored(path, kind, key, limit)
        return (
            A
            if columns is None or A.ndim != 2
            else A[:, chosen_columns(path, columns, [], A.shape[1])]
        )


def read_graph(
    path: PathLike,
    *,
    directed: bool = False,
    header: bool | None = None,
    columns: Sequence[int | str | slice] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int = 0,
    key: str | None = None,
    max_bytes: str | int | None = None,
) -> Any:
    """Read an edge list, or any square matrix file, as a CSR adjacency matrix.

    An edge is two ids, which are integers or names, and perhaps a weight. Nodes are numbered from
    0 in the order of their ids, which the matrix carries as `.node_ids`. Loops are kept. A repeated
    edge counts once, but its weights add up. Unless `directed`, each edge goes both ways, with the
    weight of larger magnitude if both directions are listed. The other options are those of
    `read_matrix`.

    Examples
    --------
    >>> _ = Path("edges.txt").write_text("30 10\\n10 20\\n")
    >>> G = gr.read_graph("edges.txt")
    >>> G.node_ids, G.toarray()[0]
    (array([10, 20, 30]), array([0., 1., 1.]))
    """
    options = _checked(TableOptions(header, None, columns, delimiter, decimal, skip_rows))
    with phase("read_graph"):
        kind, limit = format_of(path), Limit.of(path, max_bytes)
        if kind == "table":
            G, ids, weighted = read_edges(path, options, limit)
            if weighted:
                tell(path, "took the column beside the two nodes as weights")
        else:
            G = _read_stored(path, kind, key, limit)
            if G.ndim != 2 or G.shape[0] != G.shape[1]:
                raise ValueError(f"{path} must hold a square adjacency matrix, got shape {G.shape}")
            G, ids = (
                scipy.sparse.csr_array(G, dtype=np.promote_types(G.dtype, np.float64)),
                np.arange(G.shape[0]),
            )
        if not directed:
            G = _undirected(G)
        G.node_ids = ids
        return G


def _undirected(G: Any) -> Any:
    upper, lower = scipy.sparse.triu(G, 1, format="csr"), scipy.sparse.triu(G.T, 1, format="csr")
    wins = abs(lower) > abs(upper)
    upper = upper - upper.multiply(wins) + lower.multiply(wins)
    return scipy.sparse.csr_array(upper + upper.T + scipy.sparse.diags_array(G.diagonal()))
