"""Parquet and Feather tables, by pyarrow."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from gpurandla.extras import optional
from gpurandla.files.tables import chosen_columns
from gpurandla.files.text import tell
from gpurandla.io.archive import PathLike
from gpurandla.io.sources import Source
from gpurandla.operators.frames import is_numeric_in_arrow

_BATCH_CELLS = 1 << 21


def _entry_type(kind: Any) -> Any:
    """Of a column of numbers, or of one whose cells are vectors, as embeddings are stored."""
    return kind.value_type if "list<" in str(kind) else kind


class Columnar(Source):
    """Nulls become NaN."""

    def __init__(self, path: PathLike, kind: str, columns: Sequence[Any] | None = None) -> None:
        self.name, self._arrow = os.fspath(path), optional("pyarrow", "tables")
        with self._explained():
            self._data = optional("pyarrow.dataset", "tables").dataset(self.name, format=kind)
            schema, count = self._data.schema, self._data.count_rows()
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        is_data = [is_numeric_in_arrow(_entry_type(f.type)) and f.name not in index for f in schema]
        others = [f.name for f, keep in zip(schema, is_data, strict=True) if not keep]
        self._labels = (
            next((name for name in schema.names if name in index), None) or (others or [None])[0]
        )
        self.places = np.flatnonzero(is_data).tolist()
        if columns is not None:
            self.places = chosen_columns(path, columns, schema.names, len(schema))
        elif others:
            tell(
                path,
                f"left out the column(s) {', '.join(map(repr, others[:9]))}, which are not data",
            )
        fields = [schema.field(j) for j in self.places]
        if (
            not fields
            or not count
            or not all(is_numeric_in_arrow(_entry_type(f.type)) for f in fields)
        ):
            raise ValueError(
                f"{path} has no numbers in the columns {schema.names[:9]} that were chosen"
            )
        self._columns = [field.name for field in fields]
        single = all(str(_entry_type(field.type)) in ("float", "halffloat") for field in fields)
        self.dtype = np.dtype(np.float32 if single else np.float64)
        with self._explained():
            self.shape = count, self._numbers(self._data.head(1, columns=self._columns)).shape[1]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._arrow.ArrowException, OSError) as error:
            raise ValueError(f"{self.name} cannot be read as a table: {error}") from None

    def _numbers(self, batch: Any) -> Any:
        def block(name: str, column: Any) -> Any:
            column = column.combine_chunks() if hasattr(column, "chunks") else column
            if "list<" in str(column.type):
                if column.null_count or len(column.value_lengths().unique()) > 1:
                    raise ValueError(f"{self.name}: the lists in {name!r} differ in length")
                column = column.flatten()
            return (
                column.to_numpy(zero_copy_only=False).astype(self.dtype).reshape(len(batch), -1).T
            )

        return np.concatenate(list(map(block, self._columns, batch.columns))).T

    @contextmanager
    def open(self) -> Iterator["_Cursor"]:
        rows = max(1, _BATCH_CELLS // self.shape[1])
        batches = self._data.to_batches(columns=self._columns, batch_size=rows, batch_readahead=1)
        with self._explained():
            yield _Cursor((self._numbers(batch) for batch in batches if len(batch)), self.shape)

    def take(self, rows: Any) -> Any:
        return self._numbers(self._data.take(rows, columns=self._columns))

    def names(self) -> tuple[Sequence[str] | None, Sequence[str] | None]:
        labels = self._labels and self._data.to_table(columns=[self._labels]).column(0).to_pylist()
        return labels and list(map(str, labels)), self._columns if len(self._columns) == self.shape[
            1
        ] else None


class _Cursor:
    """Slices of rows, in increasing order, from batches of any length."""

    def __init__(self, batches: Iterator[Any], shape: tuple[int, ...]) -> None:
        self._batches, self._shape, self._first, self._held = batches, shape, 0, next(batches)

    def __getitem__(self, rows: slice) -> Any:
        start, stop, _ = rows.indices(self._shape[0])
        out, at = np.empty((stop - start, self._shape[1]), self._held.dtype), start
        while at < stop:
            while at >= self._first + len(self._held):
                self._first, self._held = self._first + len(self._held), next(self._batches)
            part = self._held[at - self._first : stop - self._first]
            out[at - start : at - start + len(part)], at = part, at + len(part)
        return out
