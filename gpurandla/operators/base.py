"""The operator: all that an algorithm knows of its input."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gpurandla.backends import Array, Backend
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    conj,
    double,
    norm,
    real_dtype,
    transpose,
    unit_scale,
)


@dataclass
class PassCounter:
    count: int = 0


def rescue_scale(top: float, dtype: Any) -> float:
    """The factor to sum squares again with, if the largest sum left the range of float64."""
    if real_dtype(dtype) == np.float32 or 1e-150 <= top < 1e300:
        return 1.0
    return 2.0**500 if top < 1 else 2.0**-600


class Operator(ABC):
    """A matrix on one device. Subclasses give the two products, and whatever they do better."""

    has_entries = True  # norms can be read off, not just products
    in_memory = True  # False where a pass is dear and the long side may not fit
    is_dense = is_sparse = False
    runs_user_code = False
    known_norm: float | None = None  # the Frobenius norm, where it has been found already

    def __init__(self, shape: Any, dtype: Any, backend: Backend, name: str = "A") -> None:
        self.shape: tuple[int, int] = (int(shape[0]), int(shape[1]))
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.backend = backend
        self.name = name
        self.passes = PassCounter()

    def __repr__(self) -> str:
        m, n = self.shape
        return f"<{type(self).__name__} {m} x {n} {self.dtype} on {self.backend.name}>"

    def renamed(self, name: str) -> Self:
        """The same matrix as the argument `name` of a new call, with no passes counted."""
        twin = copy.copy(self)
        twin.name, twin.passes = name, PassCounter()
        return twin

    def own_threads(self) -> AbstractContextManager[Any]:
        """The device's `own_threads`, unless products run the user's code, which keeps its own."""
        return nullcontext() if self.runs_user_code else self.backend.device.own_threads()

    @abstractmethod
    def _product(self, X: Array) -> Array:
        """A @ X, for X of A's dtype."""

    @abstractmethod
    def _transposed_product(self, X: Array) -> Array:
        """A.T @ X, for X of A's dtype."""

    def _apply(self, product: Callable[[Array], Array], X: Array) -> Array:
        self.passes.count += 1
        if X.dtype.kind != "c" or self.dtype.kind == "c":
            return product(cast(X, self.dtype))
        # Promoting A instead would copy it.
        both = product(cast(self.backend.xp.concatenate([X.real, X.imag], axis=-1), self.dtype))
        return both[..., : X.shape[-1]] + 1j * both[..., X.shape[-1] :]

    def matmat(self, X: Array) -> Array:
        """A @ X in the precision of A."""
        return self._apply(self._product, X)

    def rmatmat(self, X: Array) -> Array:
        """A^H @ X in the precision of A."""
        if self.dtype.kind != "c":
            return self._apply(self._transposed_product, X)
        return conj(self._apply(self._transposed_product, conj(X)))

    @property
    def T(self) -> "Operator":
        return Transposed(self)

    def in_single(self, width: int) -> "Operator | None":
        """The same products in float32, if that is faster at this width and copies nothing."""
        return None

    def sum_blocks(self, work: Callable[["Operator", int], Array]) -> Array:
        """The sum of work(block, first row) over row blocks that fit in memory, in one pass."""
        return work(self, 0)

    def stack_blocks(self, work: Callable[["Operator", int], Array]) -> Array:
        """The same, with the results one below another."""
        return work(self, 0)

    def map_blocks(self, work: Callable[["Operator", int], Array]) -> Any:
        """The same, but the results of a distributed matrix stay on its workers."""
        return self.stack_blocks(work)

    def image(self, X: Array) -> Any:
        """A @ X as a tall factor: see `tall`."""
        return self.matmat(X)

    def reserve(self, size: int) -> None:  # noqa: B027 (most operators have no budget)
        """Set aside bytes of the memory budget, or say what budget that needs."""

    def visit_blocks(self, work: Callable[["Operator", int], None]) -> None:
        """The same for work that returns nothing, and has to run in this process."""
        work(self, 0)

    def gram(self, X: Array) -> Array:
        """A^H (A X), in one pass where passes are dear."""
        return self.sum_blocks(lambda block, _: block.rmatmat(block.matmat(X)))

    def sweep(self, X: Array, U: Any, factors: Array) -> tuple[Any, Array, Array]:
        """Y = A X + U * factors, with A^H Y and the squared column norms of Y in double."""
        Y, back = self._swept(cast(X, self.dtype), cast(U * factors, self.dtype))
        return Y, double(back), self.backend.dense.squared_norms(Y, 0, 1.0)

    def _swept(self, X: Array, U: Array) -> tuple[Array, Array]:
        Y = self.matmat(X) + U
        return Y, self.rmatmat(Y)

    def toarray(self) -> Array:
        """The dense matrix, which may be the caller's own array."""
        m, n = self.shape
        identity = self.backend.xp.eye(min(m, n), dtype=self.dtype)
        return self.matmat(identity) if n <= m else adjoint(self.rmatmat(identity))

    def rows(self, indices: Array, weights: Array = None) -> Any:
        """weights[:, None] * A[indices], which is sparse if A is."""
        return transpose(self.T.matmat(self._selector(self.shape[0], indices, weights)))

    def columns(self, indices: Array, weights: Array = None) -> Any:
        return self.matmat(self._selector(self.shape[1], indices, weights))

    def _selector(self, size: int, indices: Array, weights: Array) -> Array:
        xp = self.backend.xp
        ones = cast(xp.arange(size)[:, None] == indices, real_dtype(self.dtype))
        return ones if weights is None else ones * weights

    def squared_norms(self, axis: int, scale: float) -> Array:
        raise TypeError(f"this method reads the entries of {self.name}, which offers only products")

    def norms(self, axis: int) -> Array:
        """Column (axis 0) or row (axis 1) norms in float64, at any scale. Refuses NaN and inf."""
        squares = self.squared_norms(axis, 1.0)
        if (scale := rescue_scale(top := float(squares.max()), self.dtype)) != 1:
            squares = self.squared_norms(axis, scale)
            top = float(squares.max())
        unit_scale(top, self.name)
        return self.backend.xp.sqrt(squares) / scale

    def frobenius_norm(self) -> float:
        return float(norm(self.norms(axis=0))) if self.known_norm is None else self.known_norm


class Transposed(Operator):
    def __init__(self, A: Operator) -> None:
        super().__init__(A.shape[::-1], A.dtype, A.backend, A.name)
        self.original, self.passes = A, A.passes
        self.has_entries, self.in_memory, self.is_sparse = A.has_entries, A.in_memory, A.is_sparse
        self.runs_user_code, self.known_norm = A.runs_user_code, A.known_norm

    def _product(self, X: Array) -> Array:
        return self.original._transposed_product(X)

    def _transposed_product(self, X: Array) -> Array:
        return self.original._product(X)

    @property
    def T(self) -> Operator:
        return self.original

    def rows(self, indices: Array, weights: Array = None) -> Any:
        return self.original.columns(indices, weights).T

    def columns(self, indices: Array, weights: Array = None) -> Any:
        return self.original.rows(indices, weights).T

    def reserve(self, size: int) -> None:
        self.original.reserve(size)

    def squared_norms(self, axis: int, scale: float) -> Array:
        return self.original.squared_norms(1 - axis, scale)
