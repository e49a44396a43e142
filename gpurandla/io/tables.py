"""CSV, TSV and white-space tables."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from gpurandla.io.archive import PathLike
from gpurandla.io.layout import Layout, complaint, find_layout
from gpurandla.io.limits import Limit
from gpurandla.io.numbers import guess_decimal, is_text, parse_number
from gpurandla.io.text import Row, rows_of, tell

_CHUNK_CELLS = 1 << 17
_TOTAL = re.compile(r"(grand )?(totals?|sum)\W*", re.IGNORECASE)
_ORDINARY = {".": re.compile(r"[0-9eE+\-.]*"), ",": re.compile(r"[0-9eE+\-,]*")}


@dataclass(frozen=True)
class TableOptions:
    """None leaves a choice to the reader."""

    header: bool | None = None
    labels: int | None = None
    columns: Sequence[int | str | slice] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0


def chosen_columns(
    path: PathLike, wanted: Sequence[Any], names: list[str], width: int
) -> list[int]:
    chosen: list[int] = []
    for item in [wanted] if isinstance(wanted, str | Integral | slice) else wanted:
        if isinstance(item, slice):
            chosen += range(width)[item]
        elif isinstance(item, str) and names.count(item) == 1:
            chosen.append(names.index(item))
        elif isinstance(item, Integral) and -width <= int(item) < width:
            chosen.append(int(item) % width)
        else:
            known = f", or the names {', '.join(map(repr, names[:20]))}" * bool(names)
            raise ValueError(f"{path}: columns must be from 0 to {width - 1}{known}; got {item!r}")
    if not chosen:
        raise ValueError(f"{path}: columns={wanted!r} chooses none of the {width} columns")
    return chosen


def _refuse_split_decimals(path: PathLike, head: list[Row], layout: Layout) -> None:
    """One column with decimal commas reads as two of whole numbers. Some files give that away."""
    body = head[layout.first :]
    if (
        layout.width != 2
        or layout.names
        or not all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row.cells)) for row in body)
    ):
        return
    padded = any(re.match(r"0\d", row.cells[-1]) or row.cells[0] == "-0" for row in body)
    if padded or (layout.first and " " not in head[layout.first - 1].cells[0]):
        raise ValueError(
            f"{path}, line {body[0].line}, column 1: {','.join(body[0].cells)!r} could be one "
            "number or two; set `decimal` to ',' or `delimiter` to ','"
        )


def _numbers(path: PathLike, rows: list[Row], width: int, columns: list[int], decimal: str) -> Any:
    if all(len(row.cells) == width for row in rows):
        cells = [row.cells[j] for row in rows for j in columns]
        if _ORDINARY[decimal].fullmatch("".join(cells)):
            with contextlib.suppress(ValueError):  # the careful loop below says where
                values = np.array(
                    [cell.replace(",", ".") for cell in cells] if decimal == "," else cells, float
                )
                if np.isfinite(values).all():
                    return values.reshape(len(rows), -1)

    def number(row: Row, j: int) -> complex:
        cell = row.cells[j] if j < len(row.cells) else ""
        if (value := parse_number(cell, decimal)) is None:
            hint = "; `columns`, `labels`, `header` and `skip_rows` leave text out" * is_text(cell)
            raise ValueError(f"{path}, line {row.line}, column {j + 1}: {complaint(cell)}{hint}")
        return value

    def numbers(row: Row) -> list[complex]:
        if len(row.cells) > width:
            where = f"{path}, line {row.line}, column {width + 1}"
            raise ValueError(
                f"{where}: this row has {len(row.cells)} cells, and others have {width}"
            )
        return [number(row, j) for j in columns]

    return np.array([numbers(row) for row in rows])


def read_table(path: PathLike, options: TableOptions, limit: Limit) -> Any:
    with rows_of(path, options.delimiter, options.skip_rows, options.decimal) as found:
        head, others, delimiter = found
        layout = find_layout(path, head, options.header, options.labels, delimiter == " ")
        if delimiter == "," and options.delimiter is None:
            _refuse_split_decimals(path, head, layout)
        if options.columns is not None:
            columns = chosen_columns(path, options.columns, layout.names, layout.width)
        elif not (columns := list(range(layout.labels, layout.width))):
            raise ValueError(f"{path} has only row labels; set `labels` to read them as numbers")
        elif layout.labels:
            tell(path, f"took the first {layout.labels} column(s) as row labels")
        body = head[layout.first :]
        cells = (
            (f"{path}, line {row.line}, column {j + 1}", row.cells[j])
            for row in body
            for j in columns
            if j < len(row.cells) and ("." in row.cells[j] or "," in row.cells[j])
        )
        decimal = options.decimal or guess_decimal(cells, delimiter)
        rows, parts, size = itertools.chain(body, others), [], 0
        while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // layout.width))):
            parts.append(_numbers(path, chunk, layout.width, columns, decimal))
            limit.check(size := size + 2 * parts[-1].nbytes)  # joining the parts copies them
            last = chunk[-1]
    A = np.concatenate(parts)
    if layout.labels and len(A) > 1 and _TOTAL.fullmatch(last.cells[0]):
        is_sum = bool((abs(A[:-1].sum(axis=0) - A[-1]) <= 1e-3 * abs(A[:-1]).sum(axis=0)).all())
        verdict = (
            "left out, as it sums the rows above" if is_sum else "kept, as it is not their sum"
        )
        tell(path, f"line {last.line}, {last.cells[0]!r}, is {verdict}")
        return A[:-1] if is_sum else A
    return A
