"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only the real unsymmetric square ones."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from gpurandla.files.text import lines_of
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit

_FORMAT = re.compile(r"\(\s*(?:(-?\d+)P\s*,?\s*)?(\d*)\s*[IEDFG](\d+)[^)]*\)", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # Fortran drops the E before three digits


def _fields(lines: Iterator[str], layout: re.Match[str], count: int) -> list[str]:
    """Numbers may touch, so they are cut by width, unless spaces already part them all."""
    each, width, cells = int(layout[2] or 1), int(layout[3]), list[str]()
    for line in itertools.islice(lines, -(-count // each)):
        wanted = min(each, count - len(cells))
        words = line.split()
        cells += (
            words
            if len(words) == wanted
            else [line[i * width : (i + 1) * width] for i in range(wanted)]
        )
    if len(cells) < count:
        raise ValueError(f"it is cut short, with {len(cells)} of {count} numbers in a section")
    return cells


def _values(cells: list[str], scale: str | None) -> Any:
    spelled = [cell.upper().replace("D", "E").replace(" ", "") for cell in cells]
    spelled = [cell if "E" in cell else _BARE_EXPONENT.sub("E", cell) for cell in spelled]
    # A scale factor in the format applies only to numbers without an exponent.
    return np.array(spelled, float) / [1 if "E" in x else 10.0 ** int(scale or 0) for x in spelled]


def read_boeing(path: PathLike, limit: Limit) -> Any:
    with lines_of(path) as lines:
        try:
            _ = next(lines)
            counts = next(lines).split()
            kind, *sizes = next(lines).upper().split()
            formats = next(lines)
            m, n, entries = map(int, sizes[:3])
            if not re.fullmatch("[RCPIQ][SUHZR]A", kind):
                raise ValueError(f"its type is {kind}, and only assembled matrices are read")
        except (StopIteration, ValueError) as error:
            raise ValueError(f"{path} is not a Harwell-Boeing file: {error}") from None
        limit.check(100 * entries + 70 * max(m, n))
        try:
            if len(counts) > 4 and int(counts[4]):  # a line about right-hand sides
                next(lines, "")
            layouts = list(_FORMAT.finditer(formats))
            indptr = np.array(_fields(lines, layouts[0], n + 1), np.int64) - 1
            rows = np.array(_fields(lines, layouts[1], entries), np.int64) - 1
            values = np.ones(entries)
            if kind[0] in "RIC":
                cells = _fields(lines, layouts[2], entries * (1 + (kind[0] == "C")))
                values = _values(cells, layouts[2][1]).view(complex if kind[0] == "C" else float)
            A = scipy.sparse.csc_array((values, rows, indptr), shape=(m, n))
            A.check_format()
        except (ValueError, IndexError, OverflowError) as error:
            raise ValueError(f"{path} is a damaged Harwell-Boeing file: {error}") from None
    if kind[1] in "SHZ":
        mirror = (A - scipy.sparse.diags_array(A.diagonal())).T
        A = A + {"S": mirror, "H": mirror.conj(), "Z": -mirror}[kind[1]]
    return scipy.sparse.csr_array(A)
