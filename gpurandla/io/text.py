"""Opens text however it was saved, and splits it into rows of cells."""

import codecs
import collections
import csv
import gzip
import io
import itertools
import logging
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from gpurandla.io.archive import PathLike
from gpurandla.io.numbers import looks_numeric

HEAD_ROWS = 1000  # the layout of a table is judged on this many
_LONGEST_LINE = 1 << 28
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = "\t;|, "  # in order of preference; a space stands for any run of white space
# Spreadsheets write errors such as #N/A and #DIV/0!, and those rows are data.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z]+/?0?[!?])|%|//)")
_TRAILING_COMMENT = re.compile(r'(?<=\d)\s+#(?:\s[^"]*)?$')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def _as_windows_text(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("gpurandla.windows", _as_windows_text)


def tell(path: PathLike, message: str) -> None:
    """Say what a reader decided. Unless logging is configured, this goes to standard error."""
    logging.getLogger("gpurandla").warning("%s: %s", path, message)


def _encoding(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4:  # digits in UTF-16 are half zeros
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


@contextmanager
def lines_of(path: PathLike) -> Iterator[Iterator[str]]:
    """The lines, without their ends. Bytes that are not UTF-8 are read as Windows-1252.

    Only labels and names can differ between code pages, never a digit.
    """
    with ExitStack() as stack:
        file: Any = stack.enter_context(open(path, "rb"))
        try:
            if file.peek(2).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.open(file))
            encoding = _encoding(file.peek(64)[:64])
            errors = "gpurandla.windows" if encoding == "utf-8" else "strict"
            yield _cleaned(path, stack.enter_context(io.TextIOWrapper(file, encoding, errors)))
        except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
            raise ValueError(f"{path} is damaged or cut short: {error}") from None


def _cleaned(path: PathLike, text: io.TextIOWrapper) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
        if "\0" in line or len(line) == _LONGEST_LINE:
            raise ValueError(
                f"{path}, line {number}: a NUL byte or an endless line: this is not a text table"
            )
        yield (line if line.isascii() and "\x1a" not in line else _INVISIBLE.sub("", line)).rstrip(
            "\n"
        )


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without the empty ones at the end


def _split(path: PathLike, lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007 (read by the loop below)
            yield (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if delimiter == "\t" and len(cells) == 1 and all(map(looks_numeric, cells[0].split())):
                cells = cells[0].split()  # a line retyped with spaces
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(number, cells)
    except csv.Error as error:
        raise ValueError(f"{path}, line {number}: {error}; is a quotation mark missing?") from None


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells in the later rows; of two as common, the larger."""
    counts = collections.Counter(len(row.cells) for row in rows[(len(rows) - 1) // 2 :])
    return max(counts, key=lambda width: (counts[width], width))


def _guess_delimiter(path: PathLike, head: list[tuple[int, str]], decimal: str | None) -> str:
    """Of those that most lines hold, the one that leaves the largest share of numbers."""
    sample = head[len(head) // 2 :][-50:]

    def score(delimiter: str) -> float:
        held = sum(delimiter in re.sub('"[^"]*"', "", line) for _, line in sample)
        quoted = any('"' in line for _, line in sample)
        if (delimiter != " " and 2 * held < len(sample)) or (delimiter == decimal and not quoted):
            return -1.0
        cells = [cell for row in _split(path, sample, delimiter) for cell in row.cells[:100]]
        return sum(map(looks_numeric, cells)) / max(len(cells), 1)

    return max(_DELIMITERS, key=score)


@contextmanager
def rows_of(
    path: PathLike, delimiter: str | None, skip_rows: int, decimal: str | None = None
) -> Iterator[tuple[list[Row], Iterator[Row], str]]:
    """The first rows, the others, and the delimiter. Comments and blank rows are left out."""
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise ValueError(
            f"delimiter must be one character, or ' ' for white space; got {delimiter!r}"
        )
    comments: list[int] = []

    def content(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
        for number, line in itertools.islice(enumerate(lines, 1), skip_rows, None):
            if _COMMENT.match(line):
                comments.append(number)
            elif line.strip():
                yield number, _TRAILING_COMMENT.sub("", line) if "#" in line else line

    with lines_of(path) as lines:
        kept = content(lines)
        first = list(itertools.islice(kept, HEAD_ROWS))
        if first and (declared := re.fullmatch(r'"?sep=([^"])"?', first[0][1])):  # Excel's hint
            delimiter, first = delimiter or declared[1], first[1:]
        delimiter = delimiter or _guess_delimiter(path, first, decimal)
        rows = _split(path, itertools.chain(first, kept), delimiter)
        if not (head := list(itertools.islice(rows, HEAD_ROWS))):
            raise ValueError(f"{path} holds no data")
        yield head, rows, delimiter
    if comments:
        tell(path, f"skipped {len(comments)} comment line(s), the first being line {comments[0]}")
