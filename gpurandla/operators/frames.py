"""Data frames, whose columns each have a type of their own."""

from typing import Any

import numpy as np
import scipy.sparse


def _refusal(name: str, column: Any, kind: Any) -> TypeError:
    return TypeError(
        f"{name} must hold numbers, but its column {column!r} has dtype {kind}; drop that column, "
        "or encode it as numbers"
    )


def from_pandas(frame: Any, name: str) -> Any:
    if frame.ndim == 1:
        return from_pandas(frame.to_frame(), name).reshape(-1)
    kinds = list(frame.dtypes)
    for column, kind in zip(frame.columns, kinds, strict=True):
        if kind.kind not in "biufc" and kind != np.dtype(object):
            raise _refusal(name, column, kind)
    if frame.shape[1] > 1 and any(hasattr(kind, "fill_value") for kind in kinds):
        return _sparse_columns(frame, name)
    values = frame.to_numpy()
    if values.dtype != object:
        return values
    for column, series in frame.items():  # of mixed or nullable types
        try:
            series.to_numpy(np.float64, na_value=np.nan)
        except (TypeError, ValueError):
            raise _refusal(name, column, series.dtype) from None
    return frame.to_numpy(np.float64, na_value=np.nan)


def _sparse_columns(frame: Any, name: str) -> Any:
    rows, values = [], []
    for _, series in frame.items():
        if getattr(series.dtype, "fill_value", None) == 0:
            rows.append(series.array.sp_index.to_int_index().indices)
            values.append(series.array.sp_values)
        else:
            column = from_pandas(series, name)
            rows.append(np.flatnonzero(column))
            values.append(column[rows[-1]])
    indptr = np.r_[0, np.cumsum([len(part) for part in rows])]
    return scipy.sparse.csc_array(
        (np.concatenate(values), np.concatenate(rows), indptr), frame.shape
    )


def from_polars(frame: Any, name: str) -> Any:
    for column, kind in (
        frame.schema.items() if hasattr(frame, "schema") else [(frame.name, frame.dtype)]
    ):
        if not (kind.is_numeric() or str(kind) == "Boolean"):
            raise _refusal(name, column, kind)
    values = frame.to_numpy()
    return values.astype(np.float64) if values.dtype == object else values


def is_numeric_in_arrow(kind: Any) -> bool:
    return str(kind).startswith(
        ("int", "uint", "float", "double", "halffloat", "bool", "decimal")
    ) and "interval" not in str(kind)


def from_arrow(table: Any, name: str) -> Any:
    """Nulls become NaN."""
    for field in table.schema:
        if not is_numeric_in_arrow(field.type):
            raise _refusal(name, field.name, field.type)
    single = all(str(field.type) in ("float", "halffloat") for field in table.schema)
    out = np.empty((table.num_rows, table.num_columns), np.float32 if single else np.float64, "F")
    for j, column in enumerate(table.columns):
        out[:, j] = column.to_numpy(zero_copy_only=False)
    return out
