"""What a reader gives: the numbers, and the names that the file had for them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Labelled(NamedTuple):
    """Names are read only when they are asked for, and are None if the file has none."""

    matrix: Any
    names: Callable[[], tuple[Sequence[str] | None, Sequence[str] | None]] = lambda: (None, None)
    places: Sequence[int] | None = None  # of the matrix's columns in the file, if they differ


def choose_member(path: Any, shapes: dict[str, Any], key: str | None) -> str:
    """The member named `key`, or else `X`, or else the only matrix. A shape of None is sparse."""
    matrices = [name for name, shape in shapes.items() if shape is None or len(shape) >= 2]
    # NetCDF keeps the edges of its cells in narrow matrices beside the data.
    matrices = [name for name in matrices if not name.endswith(("bnds", "bounds"))] or matrices
    wanted = [key.strip("/")] if key else ["X"] if "X" in matrices else matrices or list(shapes)
    if len(wanted) != 1 or wanted[0] not in shapes:
        held = ", ".join(map(repr, list(shapes)[:30])) or "no numeric array"
        raise ValueError(
            f"{path} holds {held}; choose one with `key`" + f", not {key!r}" * bool(key)
        )
    return wanted[0]
