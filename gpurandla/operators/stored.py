"""Operators over matrices that are held in memory."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import contiguous, transpose
from gpurandla.operators.base import Operator
from gpurandla.operators.capabilities import Entries


class Stored(Operator):
    def __init__(self, matrix: Any, name: str = "A") -> None:
        super().__init__(matrix.shape[-2:], matrix.dtype, backend_of(matrix), name)
        self.matrix = matrix

    @property
    @abstractmethod
    def _part(self) -> Any:
        """The part of the back end that serves this kind of matrix."""

    @property
    def entries(self) -> Entries:
        return Entries(self.squared_norms, self.dtype, self.name)

    def read(self) -> Any:
        """The matrix itself, for a kernel that makes one pass over it."""
        self.passes.count += 1
        return self.matrix

    def _product(self, X: Array) -> Array:
        return self._part.matmul(self.matrix, X)

    def _transposed_product(self, X: Array) -> Array:
        return self.T._product(X)

    @property
    def T(self) -> Self:
        matrix = transpose(self.matrix) if self.storage == "dense" else self.matrix.T
        twin = type(self)(matrix, self.name)
        twin.passes = self.passes
        return twin

    def rows(self, indices: Array, weights: Array = None) -> Any:
        weights = self.backend.xp.ones(len(indices)) if weights is None else weights
        return self._part.gather(self.matrix, indices, weights)

    def columns(self, indices: Array, weights: Array = None) -> Any:
        return self.T.rows(indices, weights).T

    def squared_norms(self, axis: int, scale: float) -> Array:
        return self._part.squared_norms(self.read(), axis, scale)


class Dense(Stored):
    """A contiguous matrix, or a stack of them along the first axis."""

    storage = "dense"

    def __init__(self, matrix: Array, name: str = "A") -> None:
        super().__init__(contiguous(matrix) if matrix.ndim == 2 else matrix, name)

    @property
    def _part(self) -> Any:
        return self.backend.dense

    def toarray(self) -> Array:
        return self.read()

    def _swept(self, X: Array, U: Array) -> tuple[Array, Array]:
        return self.backend.dense.sweep(self.read(), X, U)

    def in_single(self, width: int) -> Operator | None:
        pays = self.backend.dense.single_precision_pays(self.matrix, width)
        return _Rounded(self) if pays else None


class _Rounded(Operator):
    """A float64 matrix whose entries are rounded to float32 as they are read."""

    def __init__(self, A: Dense) -> None:
        super().__init__(A.shape, np.float32, A.backend, A.name)
        self.matrix, self.passes = A.matrix, A.passes

    def _product(self, X: Array) -> Array:
        return self.backend.dense.matmul(self.matrix, X)

    def _transposed_product(self, X: Array) -> Array:
        return self.backend.dense.matmul(self.matrix.T, X)


class Sparse(Stored):
    """A CSR or CSC matrix with sorted indices and no duplicates."""

    storage = "sparse"

    @property
    def _part(self) -> Any:
        return self.backend.sparse

    def toarray(self) -> Array:
        return self.read().toarray()

    def with_values(self, values: Array) -> "Sparse":
        """The same pattern with other entries."""
        matrix = self.matrix.T.T  # a new object over the same arrays
        matrix.data = values
        return Sparse(matrix, self.name)

    def triplets(self) -> tuple[Array, Array, Array]:
        """Values, rows and columns. The values are the matrix's own array."""
        entries = self.matrix.tocoo(copy=False)
        return entries.data, entries.row, entries.col


def stored(matrix: Any, name: str = "A") -> Stored:
    """The operator of a matrix that the library made, and that needs no checks."""
    sparse = backend_of(matrix).sparse
    if sparse.is_sparse(matrix):
        return Sparse(sparse.canonical(matrix, matrix.dtype), name)
    return Dense(matrix, name)


def densified(matrix: Any) -> Array:
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix
