"""CSV, TSV and white-space tables."""

import contextlib
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from gpurandla.extras import optional
from gpurandla.files.bulk import read_columns, side_by_side
from gpurandla.files.layout import Layout, complaint, find_layout
from gpurandla.files.matrix import Labelled, choose_member
from gpurandla.files.numbers import guess_decimal, is_missing, is_text, parse_number
from gpurandla.files.text import COMMENT, HEAD_ROWS, Row, rows_of, tell
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit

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
    gaps: bool = False  # whether a missing value becomes NaN, rather than an error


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


def _numbers(
    path: PathLike, rows: list[Row], width: int, columns: list[int], decimal: str, gaps: bool
) -> Any:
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
        if gaps and is_missing(cell):
            return np.nan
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


def read_table(path: PathLike, options: TableOptions, limit: Limit) -> Labelled:
    with rows_of(path, options.delimiter, options.skip_rows, options.decimal) as found:
        return table_of(path, *found, options, limit, is_text_file=True)


def _data_columns(path: PathLike, layout: Layout, options: TableOptions) -> list[int]:
    if options.columns is not None:
        return chosen_columns(path, options.columns, layout.names, layout.width)
    columns = sorted(set(range(layout.labels, layout.width)) - set(layout.text))
    if not columns:
        raise ValueError(f"{path} has only row labels; set `labels` to read them as numbers")
    if layout.labels:
        tell(path, f"took the first {layout.labels} column(s) as row labels")
    if layout.text:
        shown = (repr(layout.names[j]) if layout.names else str(j + 1) for j in layout.text[:9])
        tell(path, f"left out column(s) {', '.join(shown)}, which hold text")
    return columns


def table_of(
    path: PathLike,
    head: list[Row],
    others: Iterator[Row],
    delimiter: str,
    options: TableOptions,
    limit: Limit,
    is_text_file: bool = False,
) -> Labelled:
    layout = find_layout(path, head, options.header, options.labels, delimiter == " ")
    if delimiter == "," and options.delimiter is None:
        _refuse_split_decimals(path, head, layout)
    columns, body = _data_columns(path, layout, options), head[layout.first :]
    cells = (
        (f"{path}, line {row.line}, column {j + 1}", row.cells[j])
        for row in body
        for j in columns
        if j < len(row.cells) and ("." in row.cells[j] or "," in row.cells[j])
    )
    decimal, found = options.decimal or guess_decimal(cells, delimiter), None
    if is_text_file and len(head) == HEAD_ROWS:
        found = _in_bulk(path, body[0].line, layout, columns, (delimiter, decimal), limit)
    A, labels = found or _carefully(
        path, itertools.chain(body, others), layout, columns, decimal, options.gaps, limit
    )
    if labels is not None and len(A) > 1 and _TOTAL.fullmatch(last := str(labels[-1]).strip()):
        is_sum = bool((abs(A[:-1].sum(axis=0) - A[-1]) <= 1e-3 * abs(A[:-1]).sum(axis=0)).all())
        verdict = (
            "left out, as it sums the rows above" if is_sum else "kept, as it is not their sum"
        )
        tell(path, f"the last row, {last!r}, is {verdict}")
        A = A[:-1] if is_sum else A

    def names() -> tuple[list[str] | None, list[str] | None]:
        rows = None if labels is None else [str(label).strip() for label in labels[: len(A)]]
        return rows, [layout.names[j] for j in columns] if layout.names else None

    return Labelled(A, names, None if columns == list(range(layout.width)) else columns)


def _in_bulk(
    path: PathLike,
    line: int,
    layout: Layout,
    columns: list[int],
    marks: tuple[str, str],
    limit: Limit,
) -> tuple[Any, Any] | None:
    types = {0: "string"} | dict.fromkeys(columns, "float64")
    if (found := read_columns(path, line, layout.width, types, marks, limit)) is None:
        return None
    if 0 not in columns and any(COMMENT.match(label) for label in found[0].unique().to_pylist()):
        return None  # a comment can have as many cells as a row
    labels = found[0] if layout.labels and 0 not in columns else None
    return side_by_side([found[j] for j in columns]), labels


def _carefully(
    path: PathLike,
    rows: Iterator[Row],
    layout: Layout,
    columns: list[int],
    decimal: str,
    gaps: bool,
    limit: Limit,
) -> tuple[Any, Any]:
    parts, labels, size = [], list[str](), 0
    while chunk := list(itertools.islice(rows, max(1, _CHUNK_CELLS // layout.width))):
        parts.append(_numbers(path, chunk, layout.width, columns, decimal, gaps))
        limit.check(size := size + 2 * parts[-1].nbytes)  # joining the parts copies them
        labels += [row.cells[0] for row in chunk] if layout.labels else []
    return np.concatenate(parts), labels or None


def read_spreadsheet(
    path: PathLike, options: TableOptions, key: str | None, limit: Limit
) -> Labelled:
    calamine = optional("python_calamine", "tables")
    try:
        with calamine.CalamineWorkbook.from_filelike(io.BytesIO(Path(path).read_bytes())) as book:
            sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
            filled = {name: None for name, sheet in sheets.items() if sheet.height}
            sheet = sheets[choose_member(path, filled, key)]
            limit.check(100 * (sheet.end[0] + 1) * (sheet.end[1] + 1))
            grid = sheet.to_python(skip_empty_area=True)
    except calamine.CalamineError as error:
        raise ValueError(f"{path} cannot be read as a spreadsheet: {error}") from None

    def row(number: int, values: list[Any]) -> Row:
        cells = [
            repr(x).removesuffix(".0") if isinstance(x, float) else str(x).strip() for x in values
        ]
        return Row(number, cells[: max((j + 1 for j, cell in enumerate(cells) if cell), default=0)])

    numbered = (row(*pair) for pair in enumerate(grid, sheet.start[0] + 1))
    rows = (found for found in numbered if found.cells and found.line > options.skip_rows)
    if not (head := list(itertools.islice(rows, HEAD_ROWS))):
        raise ValueError(f"{path} holds no data")
    return table_of(path, head, rows, "\t", options, limit)
