"""Matrices of integers or short floats, which are widened a tile at a time."""

from typing import Any

import numpy as np

from gpurandla.backends import Array, Backend, get_backend
from gpurandla.backends.arrays import spans
from gpurandla.backends.costs import Precision
from gpurandla.io.sources import unmasked
from gpurandla.operators.base import Operator
from gpurandla.operators.blocked import Sequential
from gpurandla.operators.capabilities import Work
from gpurandla.operators.stored import Dense, Sparse, Stored


class Widened(Sequential):
    """A dense array, or a CSR matrix on the host. Masked entries come out as NaN."""

    in_memory = True

    def __init__(self, matrix: Any, dtype: Any, backend: Backend, name: str) -> None:
        super().__init__(matrix.shape, dtype, backend, name)
        self.matrix, self.nnz = matrix, getattr(matrix, "nnz", self.nnz)
        self.storage = "sparse" if hasattr(matrix, "nnz") else "dense"

    def _tile(self, rows: Any) -> Stored:
        part = self.matrix[rows]
        if self.storage == "sparse":
            return Sparse(get_backend("cpu").sparse.compressed(part, self.dtype), self.name, False)
        return Dense(unmasked(part, self.name).astype(self.dtype, copy=False), self.name)

    def _results(self, work: Work) -> Any:
        row_bytes = (1 + self.nnz // self.shape[0]) * self.dtype.itemsize
        for span in spans(self.shape[0], self.backend.device.tile_bytes // row_bytes):
            yield work(self._tile(span), span.start)

    @property
    def T(self) -> Operator:
        if self.storage == "sparse":
            return super().T
        twin = Widened(self.matrix.T, self.dtype, self.backend, self.name)
        twin.passes = self.passes
        return twin

    def rows(self, indices: Array, weights: Array | None = None) -> Any:
        return self._tile(indices).rows(self.backend.xp.arange(len(indices)), weights)


class NarrowStack(Dense):
    """Only `matrix` may be used: whoever takes pieces of it widens them to `dtype`."""

    def __init__(self, matrix: Any, dtype: Any, backend: Backend, name: str) -> None:
        Operator.__init__(self, matrix.shape[-2:], np.dtype(dtype), backend, name)
        self._held, self.batch = matrix, tuple(matrix.shape[:-2])

    def rounded(self, precision: Precision, width: int) -> Operator | None:
        return None
