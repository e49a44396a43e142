"""Writes a result as CSV files, one for each array."""

import csv
import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla.io.archive import FORMAT_VERSION, replacing
from gpurandla.results import Result, fields_of
from gpurandla.results.host import on_host

# What the two axes of a field run over. Factors that lie along the input's columns are turned, so
# that each name heads a row.
_AXES = {
    **dict.fromkeys(["U", "scores", "left"], ("row", None)),
    **dict.fromkeys(["x", "mean", "std", "fill"], ("column", None)),
    **dict.fromkeys(["Vh", "components"], (None, "column")),
    "C": ("row", "columns"),
    "R": ("rows", "column"),
    "UR": ("columns", "column"),
    "rows": ("rows", None),
    "columns": ("columns", None),
}


def _as_text(name: Any) -> str:
    """A spreadsheet would run a cell that begins like a formula, unless an apostrophe leads."""
    name = str(name)
    return (
        "'" + name
        if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in ("\t", "\r")
        else name
    )


def _names(result: Any, axis: str | None, count: int, stem: str) -> list[str]:
    names = getattr(result, f"{axis.removesuffix('s')}_names") if axis else None
    if axis in ("rows", "columns") and names is not None:
        names = names[on_host(getattr(result, axis))]
    if names is None or len(names) != count:
        return [
            f"{axis.removesuffix('s') if axis in ('row', 'column') else stem}_{i}"
            for i in range(count)
        ]
    return list(map(_as_text, names))


def _write(path: Path, rows: Any) -> None:
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        csv.writer(text).writerows(rows)
        text.detach()


def write_tables(result: Result, stem: Path) -> None:
    """<stem>.<field>.csv for each array, and <stem>.summary.csv. The corner names the version."""
    corner, summary = f"gpurandla format {FORMAT_VERSION}", []
    for name, value in fields_of(result).items():
        if name.endswith("_names"):
            continue
        if not np.ndim(value := on_host(value)):
            summary.append([name, value])
            continue
        axes = (
            ("columns", "rows")
            if name == "U" and hasattr(result, "R")
            else _AXES.get(name, (None, None))
        )
        table = value.toarray() if scipy.sparse.issparse(value) else value
        table = table.reshape(-1, table.shape[-1] if table.ndim > 1 else 1)
        if axes == (None, "column"):
            table, axes = table.T, axes[::-1]
        labels = _names(result, axes[0], len(table), name)
        header = [corner, *_names(result, axes[1], table.shape[1], name)]
        body = ([label, *row.tolist()] for label, row in zip(labels, table, strict=True))
        _write(stem.with_name(f"{stem.name}.{name}.csv"), itertools.chain([header], body))
    _write(stem.with_name(f"{stem.name}.summary.csv"), [[corner, "value"], *summary])
