"""Parses the bulk of a text file with pyarrow, or else NumPy, once its layout is known.

Both are strict. What they refuse goes to the careful readers, which take it or say what is wrong.
"""

import importlib.util
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpurandla.files.text import bytes_of, is_plain_utf8
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit

_BLOCK_BYTES = 4 << 20


def read_columns(
    path: PathLike,
    first_line: int,
    width: int,
    types: Mapping[int, str],
    marks: tuple[str, str],
    limit: Limit,
) -> dict[int, Any] | None:
    """The columns in `types` from that line on, given the delimiter and the decimal mark.

    Numbers come as a list of arrays each, and strings as an Arrow array.
    """
    with bytes_of(path) as file:
        if not is_plain_utf8(file):
            return None
        if marks[0] == " ":  # white space: the first line of data shows which kind
            line = [file.readline() for _ in range(first_line)][-1]
            arrow_marks = ("\t" if b"\t" in line else " "), marks[1]
        else:
            arrow_marks = marks
    limit.check(os.path.getsize(path) // 4)
    found = None
    if importlib.util.find_spec("pyarrow"):
        found = _by_arrow(path, first_line, width, types, arrow_marks)
    if found is None and len(types) == width and "string" not in types.values() and marks[1] == ".":
        found = _by_numpy(path, first_line, types, marks[0])
    numbers = [parts for j, parts in (found or {}).items() if types[j] != "string"]
    limit.check(2 * sum(part.nbytes for parts in numbers for part in parts))
    return found if all(np.isfinite(part).all() for parts in numbers for part in parts) else None


def _by_arrow(
    path: PathLike, first_line: int, width: int, types: Mapping[int, str], marks: tuple[str, str]
) -> dict[int, Any] | None:
    import pyarrow.csv

    reading = pyarrow.csv.ReadOptions(
        skip_rows=first_line - 1,
        column_names=list(map(str, range(width))),
        block_size=max(_BLOCK_BYTES, 2000 * width),
    )
    converting = pyarrow.csv.ConvertOptions(
        column_types={str(j): kind for j, kind in types.items()},
        include_columns=list(map(str, types)),
        null_values=[],
        decimal_point=marks[1],
    )
    try:
        with bytes_of(path) as file:
            table = pyarrow.csv.read_csv(
                file, reading, pyarrow.csv.ParseOptions(delimiter=marks[0]), converting
            )
    except pyarrow.ArrowException:
        return None
    return {
        j: column if kind == "string" else [chunk.to_numpy() for chunk in column.chunks]
        for (j, kind), column in zip(types.items(), table.columns, strict=True)
    }


def _by_numpy(
    path: PathLike, first_line: int, types: Mapping[int, str], delimiter: str
) -> dict[int, Any] | None:
    dtype = np.dtype([(str(j), types[j]) for j in sorted(types)])
    options: dict[str, Any] = {
        "comments": None,
        "skiprows": first_line - 1,
        "encoding": "utf-8-sig",
    }
    try:
        # Older NumPy takes 1.5 for an integer, with only a warning.
        with bytes_of(path) as file, warnings.catch_warnings(action="error"):
            rows = np.loadtxt(
                file, dtype, delimiter=delimiter.strip(" ") or None, ndmin=1, **options
            )
    except (ValueError, Warning):
        return None
    return {j: [rows[str(j)]] for j in types}


def side_by_side(columns: list[list[Any]]) -> Any:
    """A C-ordered matrix from columns that are cut into parts at the same rows."""
    out, start = np.empty((sum(map(len, columns[0])), len(columns))), 0
    for parts in zip(*columns, strict=True):
        out[start : (start := start + len(parts[0]))] = np.array(parts).T
    return out
