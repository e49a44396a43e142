"""Graphs as operators."""

from typing import Any

import numpy as np

from gpurandla import checks
from gpurandla.backends.arrays import cast, finite_scale
from gpurandla.operators.base import Operator, entries_of
from gpurandla.operators.stored import Sparse


def sparse_form(block: Any) -> Sparse:
    is_sparse = isinstance(block, Sparse)
    return block if is_sparse else Sparse(block.backend.sparse.from_dense(block.matrix), block.name)


def as_sparse(A: Operator) -> Sparse:
    """The stored entries of a square matrix, which are checked to be finite."""
    checks.square(A.name, A.shape)
    entries_of(A)
    sparse = Sparse(A.blocks.stack(lambda block, _: sparse_form(block).matrix), A.name)
    finite_scale(sparse.matrix.data, A.name)
    return sparse


def simple_graph(G: Operator) -> Sparse:
    """The 0/1 adjacency matrix with an edge wherever G or its transpose has one, and no loops."""
    given = as_sparse(G)
    pattern = given.with_values(cast(given.matrix.data != 0, np.float64)).matrix
    both = Sparse(G.backend.sparse.canonical((pattern + pattern.T).tocsr(), np.float64), G.name)
    values, rows, columns = both.triplets()
    values[:] = (values != 0) & (rows != columns)
    return both
