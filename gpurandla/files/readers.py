"""Reads a matrix or a graph from any supported file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla import checks
from gpurandla.files.binary import read_matlab, read_npy, read_npz
from gpurandla.files.boeing import read_boeing
from gpurandla.files.checkpoints import read_tensor
from gpurandla.files.columnar import Columnar
from gpurandla.files.containers import ClassicNetcdf, Container
from gpurandla.files.formats import format_of
from gpurandla.files.graphs import read_edges, read_smat
from gpurandla.files.market import read_market
from gpurandla.files.matrix import Labelled
from gpurandla.files.npy import NpyFile
from gpurandla.files.tables import TableOptions, chosen_columns, read_spreadsheet, read_table
from gpurandla.files.text import tell, unpacked_size
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit
from gpurandla.io.sources import Source
from gpurandla.tracing import phase

_TEXT = {"market": read_market, "boeing": read_boeing, "smat": read_smat}
_WITH_MEMBERS = {"npz": read_npz, "matlab": read_matlab, "safetensors": read_tensor}
STREAMED = ("npy", "container", "netcdf", "parquet", "feather")


def open_source(path: PathLike, key: str | None = None, columns: Any = None) -> Source:
    if (kind := format_of(path)) not in STREAMED:
        raise ValueError(
            f"{path} cannot be streamed, as .npy, HDF5, Zarr, NetCDF, Parquet and Feather can; use "
            "`read_matrix`"
        )
    if kind in ("parquet", "feather"):
        return Columnar(path, kind, columns)
    return (
        NpyFile(path)
        if kind == "npy"
        else (Container if kind == "container" else ClassicNetcdf)(path, key)
    )


def labelled(source: Source, matrix: Any) -> Labelled:
    return Labelled(
        matrix, getattr(source, "names", Labelled(None).names), getattr(source, "places", None)
    )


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


def _read_source(source: Source, limit: Limit) -> Labelled:
    count = math.prod(source.shape) if source.nnz is None else 2 * source.nnz + max(source.shape)
    limit.check(count * source.dtype.itemsize)
    with source.open() as rows:
        A = rows[:].T if source.is_transposed else rows[:]
    return labelled(source, A if source.nnz is None else A.tocsr())


def read_labelled(
    path: PathLike, key: str | None = None, max_bytes: str | int | None = None, **given: Any
) -> Labelled:
    """`read_matrix`, with the names of the rows and columns."""
    options = _checked(TableOptions(**given))
    kind = format_of(path)
    limit = Limit.of(path, max_bytes)
    if kind != "npz":
        limit.check(unpacked_size(path) if kind != "container" else 0)
    if kind == "table":
        return read_table(path, options, limit)
    if kind == "spreadsheet":
        return read_spreadsheet(path, options, key, limit)
    if kind in ("parquet", "feather"):
        return _read_source(open_source(path, key, options.columns), limit)
    if kind in _TEXT:
        found = Labelled(A := _TEXT[kind](path, limit))
        if not np.isfinite(A.data if scipy.sparse.issparse(A) else A).all():
            raise ValueError(f"{path} holds a number too large for double precision")
    elif kind in _WITH_MEMBERS:
        found = Labelled(_WITH_MEMBERS[kind](path, key, limit))
    else:
        found = (
            Labelled(read_npy(path, limit))
            if kind == "npy"
            else _read_source(open_source(path, key), limit)
        )
    if (A := found.matrix).dtype.kind not in "biufc":
        raise ValueError(f"{path} holds values of dtype {A.dtype}, not numbers")
    if options.columns is None or A.ndim != 2:
        return found
    rows, names = found.names()
    chosen = chosen_columns(path, options.columns, list(names or []), A.shape[1])
    return Labelled(A[:, chosen], lambda: (rows, names and [names[j] for j in chosen]), chosen)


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

    Reads the files of NumPy, SciPy and MATLAB, HDF5, Zarr, AnnData, 10x, NetCDF, safetensors,
    Parquet, Feather, Matrix Market, Harwell-Boeing, .smat, spreadsheets and text tables; text may
    be compressed. For a table, the choices left at None are made from its contents, and are
    reported through the logger "gpurandla". In text, what is missing, ambiguous or not a number is
    a `ValueError` with its line and column. In a binary file a missing value becomes NaN.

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
        The member, variable, tensor or sheet of a file that holds several.
    max_bytes : str or int
        Refuse a file that needs more memory than this; by default, more than is available.

    Examples
    --------
    >>> _ = Path("small.csv").write_text("x;y\\n1,5;2\\n3;4\\n")
    >>> gr.read_matrix("small.csv")
    array([[1.5, 2. ],
           [3. , 4. ]])
    """
    table = {"header": header, "labels": labels, "columns": columns, "delimiter": delimiter}
    with phase("read_matrix"):
        return read_labelled(
            path, key, max_bytes, decimal=decimal, skip_rows=skip_rows, **table
        ).matrix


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
            limit.check(unpacked_size(path))
            G, ids, weighted = read_edges(path, options, limit)
            if weighted:
                tell(path, "took the column beside the two nodes as weights")
        else:
            G, weighted = read_labelled(path, key, max_bytes).matrix, True
            if G.ndim != 2 or G.shape[0] != G.shape[1]:
                raise ValueError(f"{path} must hold a square adjacency matrix, got shape {G.shape}")
            ids = np.arange(G.shape[0])
        if weighted:
            G = scipy.sparse.csr_array(G, dtype=np.promote_types(G.dtype, np.float64))
            G = G if directed else _undirected(G)
        else:
            G = _pattern(G.row, G.col, G.shape[0], directed)
        G.node_ids = ids
        return G


def _undirected(G: Any) -> Any:
    upper, lower = scipy.sparse.triu(G, 1, format="csr"), scipy.sparse.triu(G.T, 1, format="csr")
    wins = abs(lower) > abs(upper)
    upper = upper - upper.multiply(wins) + lower.multiply(wins)
    return scipy.sparse.csr_array(upper + upper.T + scipy.sparse.diags_array(G.diagonal()))


def _pattern(rows: Any, columns: Any, n: int, directed: bool) -> Any:
    """A one for each distinct edge. Sorting packed pairs is far quicker than SciPy's conversion."""
    pairs = [(rows, columns), (columns, rows)][: 1 if directed else 2]
    keys = np.concatenate([i.astype(np.int64) << 32 | j for i, j in pairs])
    keys.sort()
    keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
    index = np.int32 if len(keys) < 2**31 else np.int64
    indptr = np.searchsorted(keys, np.arange(n + 1) << 32).astype(index)
    return scipy.sparse.csr_array(
        (np.ones(len(keys)), keys.astype(np.int32).astype(index, copy=False), indptr), (n, n)
    )
