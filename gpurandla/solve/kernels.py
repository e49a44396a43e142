"""Kernel functions, evaluated a block at a time in float64."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import cast, double, spans
from gpurandla.operators import Operator
from gpurandla.operators.stored import densified

KERNELS = ("rbf", "laplacian", "matern", "polynomial", "linear")
MATERN_ORDERS = (0.5, 1.5, 2.5)


@dataclass(frozen=True)
class Kernel:
    function: str | Callable[[Array, Array], Array]
    gamma: float
    degree: float
    coef0: float
    nu: float

    def __call__(self, X: Array, Y: Array) -> Array:
        xp = backend_of(X).xp
        if callable(self.function):
            K = self.function(X, Y)
            if getattr(K, "shape", None) != (len(X), len(Y)):
                raise ValueError(
                    f"kernel must return a {len(X)} x {len(Y)} array for two blocks of rows"
                )
            return K.astype(np.float64)
        if self.function == "linear":
            return X @ Y.T
        if self.function == "polynomial":
            return ((self.gamma * X) @ Y.T + self.coef0) ** self.degree
        if self.function == "laplacian":
            K, columns = xp.zeros((len(X), len(Y))), xp.ascontiguousarray(self.gamma * Y.T)
            for j in range(X.shape[1]):
                K -= abs(self.gamma * X[:, j, None] - columns[j])
            return xp.exp(K, out=K)
        if self.function == "rbf":
            K = _negated_squares(X, Y, math.sqrt(self.gamma))
            return xp.exp(K, out=K)
        r = xp.sqrt(-_negated_squares(X, Y, self.gamma * math.sqrt(2 * self.nu)))
        return {0.5: 1.0, 1.5: 1 + r, 2.5: 1 + r + r * r / 3}[self.nu] * xp.exp(-r)

    def between(self, X: Array, Y: Operator) -> Array:
        """The block for dense rows X and all the rows of Y."""
        blocks = [self(X, rows) for _, rows in row_tiles(Y, Y.shape[1])]
        return blocks[0] if len(blocks) == 1 else backend_of(X).xp.concatenate(blocks, axis=1)

    def diagonal(self, X: Operator) -> Array:
        tiles = (rows for _, rows in row_tiles(X, X.shape[1]))
        pieces = (rows[span] for rows in tiles for span in spans(len(rows), 128))
        return X.backend.xp.concatenate([self(rows, rows).diagonal().copy() for rows in pieces])

    def over_tiles(
        self, X: Operator, Y: Operator, work: Callable[[Array, slice], Array]
    ) -> Iterator[Array]:
        """work(K(X[rows], Y), rows) for each tile of rows, a few at a time."""
        step = max(_rows_per_tile(X, max(Y.shape)), 64)
        pieces = list(spans(X.shape[0], step))

        def piece(rows: slice) -> Array:
            return work(self.between(dense_rows(X, rows), Y), rows)

        for batch in spans(len(pieces), 8):
            yield from X.backend.device.map_pieces(piece, pieces[batch])

    def times(self, X: Operator, Y: Operator, W: Array) -> Array:
        """K(X, Y) @ W."""
        return X.backend.xp.concatenate(list(self.over_tiles(X, Y, lambda K, _: K @ W)))


def _negated_squares(X: Array, Y: Array, scale: float) -> Array:
    """-|scale (x - y)|^2 by one product, about a point of the data so that little cancels."""
    xp, origin = backend_of(X).xp, Y.mean(axis=0)
    X, Y = scale * (X - origin), scale * (Y - origin)
    x, y = (X * X).sum(axis=1)[:, None], (Y * Y).sum(axis=1)[:, None]
    left = xp.concatenate([2 * X, -x, xp.ones_like(x)], axis=1)
    K = left @ xp.concatenate([Y, xp.ones_like(y), -y], axis=1).T
    return xp.minimum(K, 0, out=K)


def _rows_per_tile(X: Operator, width: int) -> int:
    return max(1, X.backend.device.tile_bytes // (8 * width))


def dense_rows(X: Operator, rows: Any) -> Array:
    indices = X.backend.xp.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return double(densified(X.rows(indices)))


def row_tiles(X: Operator, width: int) -> Iterator[tuple[slice, Array]]:
    return ((rows, dense_rows(X, rows)) for rows in spans(X.shape[0], _rows_per_tile(X, width)))


def regular_inverse_cholesky(G: Array) -> Array:
    """X with X^T (G + shift) X = I, for about the least shift that a semidefinite G needs."""
    backend, size = backend_of(G), float(abs(G.diagonal()).sum()) or 1.0
    for shift in (4e-16, 1e-14, 1e-11, 1e-7):
        X = backend.dense.inverse_cholesky(G + shift * size * backend.xp.eye(len(G)))
        if bool(backend.xp.isfinite(X).all()):
            return cast(X, np.float64)
    raise ValueError("kernel must be finite and positive semidefinite on X, and is not")
