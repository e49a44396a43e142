"""The base of all results: frozen, unpackable and short to print."""

import dataclasses
import html
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeVar, dataclass_transform

from gpurandla.extras import optional
from gpurandla.results.plots import draw

_T = TypeVar("_T")


@dataclass_transform(kw_only_default=True, frozen_default=True, eq_default=False)
def result(cls: type[_T]) -> type[_T]:
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


def describe(value: Any) -> str:
    if getattr(value, "shape", ()):
        return f"<{' x '.join(map(str, value.shape))} {value.dtype}>"
    return f"{value:.6g}" if isinstance(value, float | complex) else repr(value)


@result
class Result:
    """`rng=result.seed` replays the call; `options` holds the other scalar arguments.

    The command line keeps the names of its input's rows and columns, as arrays of strings.
    """

    seed: int
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    row_names: Any = None
    column_names: Any = None

    _unpacks: ClassVar[tuple[str, ...]] = ()

    def _unpacked(self) -> tuple[Any, ...]:
        if not self._unpacks:
            raise TypeError(f"{type(self).__name__} does not unpack; read its fields by name")
        return tuple(getattr(self, name) for name in self._unpacks)

    def _factors(self, A: Any) -> tuple[Any, ...]:
        return self._unpacked()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._unpacked())

    def __getitem__(self, index: Any) -> Any:
        return self._unpacked()[index]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={describe(value)}" for name, value in fields_of(self).items())
        return f"{type(self).__name__}({fields})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(describe(value))}</td></tr>"
            for name, value in fields_of(self).items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"

    def plot(self, ax: Any = None) -> Any:
        """Draw the spectrum, the convergence or the interval; returns the Matplotlib axes."""
        if ax is None:
            ax = optional("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
        draw(self, fields_of(self), ax)
        return ax


def own_fields(kind: type[Result]) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(kind)[len(dataclasses.fields(Result)) :]


def fields_of(result: Result) -> dict[str, Any]:
    """The public fields that hold something, with the seed last."""
    names = [
        *(field.name for field in own_fields(type(result))),
        "row_names",
        "column_names",
        "seed",
    ]
    pairs = ((name, getattr(result, name)) for name in names if not name.startswith("_"))
    return {name: value for name, value in pairs if value is not None}


def factors_of(result: Result, A: Any) -> tuple[Any, ...]:
    """Matrices, and vectors that stand for diagonals, whose product approximates operator A."""
    return result._factors(A)
