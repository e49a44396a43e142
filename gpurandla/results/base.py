"""The base of all results: frozen, unpackable and short to print."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, TypeVar, dataclass_transform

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
    """`rng=result.seed` replays the call; `options` holds the other scalar arguments."""

    seed: int
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    _unpacks: ClassVar[tuple[str, ...]] = ()

    def _items(self) -> list[tuple[str, Any]]:
        """The public fields that hold something, with the seed last."""
        names = [*(field.name for field in dataclasses.fields(self)[2:]), "seed"]
        pairs = ((name, getattr(self, name)) for name in names if not name.startswith("_"))
        return [(name, value) for name, value in pairs if value is not None]

    def _unpacked(self) -> tuple[Any, ...]:
        if not self._unpacks:
            raise TypeError(f"{type(self).__name__} does not unpack; read its fields by name")
        return tuple(getattr(self, name) for name in self._unpacks)

    def _factors(self, A: Any) -> tuple[Any, ...]:
        """Matrices, and vectors that stand for diagonals, whose product approximates operator A."""
        return self._unpacked()

    def __iter__(self) -> Iterator[Any]:
        return iter(self._unpacked())

    def __getitem__(self, index: Any) -> Any:
        return self._unpacked()[index]

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={describe(value)}" for name, value in self._items())
        return f"{type(self).__name__}({fields})"
