"""Random projections onto the solutions of part of a system."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpurandla.backends import Array
from gpurandla.backends.arrays import as_real, cast, double, epsilon, nonzero_or_one, norm, over
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import Sampler, permutation
from gpurandla.operators import Dense, Operator
from gpurandla.operators.stored import Stored, densified, stored
from gpurandla.sketches import SKETCHES, apply_sketch

_ROWS_AHEAD = 1024  # single rows that are drawn at once

Targets = Callable[[Any, Array], Array]  # the right-hand sides of some rows, times their weights


class Point(NamedTuple):
    """The unknowns of A x + damp v = b, which a step changes in place."""

    x: Array
    v: Array
    clipped: bool = False  # whether it is max(x, 0) that A meets


def _gram(rows: Stored) -> Array:
    M, dense = rows.matrix, rows.backend.dense
    return dense.matmul(M, M.conj().T) if rows.storage == "dense" else densified(M @ M.T.conj())


def _solve(G: Array, shift: float, residual: Array, backend: Any) -> Array:
    """Rows are at most 1 long, so rounding moves no eigenvalue of G by more than the floor."""
    return backend.dense.solve_definite(G, max(shift, 8 * len(G) * epsilon(G.dtype)), residual)


class RowProjector:
    """Sweeps over the rows in blocks, in a new random order each time (Needell and Tropp).

    Blocks of one row are drawn in proportion to their squared norms instead (Strohmer and
    Vershynin). Rows are scaled to unit length, except those shorter than `floor` times the average.
    """

    def __init__(
        self, A: Operator, norms: Array, size: int, damp: float, floor: float, key: Key
    ) -> None:
        xp, m = A.backend.xp, A.shape[0]
        self.A, self.size, self.damp, self.key = A, min(size, m), damp, key
        self.total = float(norm(norms))
        self.in_double = self.in_turn = size == 1
        if self.in_turn:
            norms = xp.hypot(norms, damp)
            self._sampler = Sampler((norms / (float(norm(norms)) or 1.0)) ** 2)
            self.weights = over(1.0, norms)
        else:
            self.weights = 1 / xp.hypot(norms, np.hypot(floor * self.total / m**0.5, damp) or 1.0)
        self._draws, self._ahead = 0, xp.empty(0, dtype=np.int64)

    def _draw(self, count: int) -> Array:
        if len(self._ahead) < (count if self.in_turn else 1):
            if self.in_turn:
                self._ahead = self._sampler.draw(self.key, max(count, _ROWS_AHEAD), self._draws)
            else:
                key = self.key.child("sweep", self._draws)
                self._ahead = permutation(self.A.backend, key, self.A.shape[0])
        chosen, self._ahead = self._ahead[:count], self._ahead[count:]
        self._draws += len(chosen)
        return chosen

    def step(self, point: Point, b: Targets, shift: float, batch: int) -> None:
        """One block, or `batch` single rows in turn, which is one triangular solve."""
        backend, chosen, (x, v, clipped) = self.A.backend, self._draw(self.size * batch), point
        rows = self.A.rows(chosen, weights := self.weights[chosen])
        rows = stored(double(rows) if self.in_double else rows)
        residual = b(chosen, weights) - rows.matmat(backend.xp.maximum(x, 0) if clipped else x)
        G, slack = _gram(rows), self.damp * weights[:, None] if self.damp else None
        if slack is not None:
            residual -= slack * v[chosen]
            G += cast((chosen[:, None] == chosen) * slack**2, G.dtype)
        if self.in_turn:
            G += 8 * epsilon(G.dtype) * backend.xp.eye(len(G))
            y = backend.dense.solve_triangular(G, residual, lower=True)
        else:
            y = _solve(G, shift, residual, backend)
        x += rows.rmatmat(y)
        if slack is not None:
            changes = as_real(backend.xp.ascontiguousarray(y, dtype=v.dtype))
            backend.search.add_rows(as_real(v), chosen[:, None], slack, changes)
        self._last = residual, weights

    def residual_norms(self) -> Array:
        """An estimate, from the rows of the last step, for the x that went into it."""
        residual, weights = self._last
        if self.in_turn:
            size = np.hypot(self.total, self.damp * self.A.shape[0] ** 0.5)
            return float(size / len(residual) ** 0.5) * norm(residual, 0)
        return (self.A.shape[0] / len(residual)) ** 0.5 * norm(residual / weights[:, None], 0)


class SketchProjector:
    """Projects onto S A x = S b for a new sketch S each step, which takes a pass over A."""

    in_turn, in_double = False, True

    def __init__(self, A: Operator, sketch: str, size: int, key: Key) -> None:
        self.A, self.sketch, self.size, self.key = A, SKETCHES[sketch], size, key
        self.steps = 0

    def step(self, point: Point, b: Targets, shift: float, batch: int) -> None:
        xp, m, x = self.A.backend.xp, self.A.shape[0], point.x
        S = self.sketch(self.size, m, rng=self.key.child("step", self.steps))
        self.steps += 1
        # A x is sketched as part of the residual, so that rounding in S A cannot stall the method.
        self._residual = apply_sketch(S, Dense(b(xp.arange(m), xp.ones(m)) - self.A.matmat(x)))
        SA = double(apply_sketch(S, self.A))
        rows = Dense(SA / (lengths := nonzero_or_one(norm(SA, 1))[:, None]))
        x += rows.rmatmat(_solve(_gram(rows), shift, self._residual / lengths, self.A.backend))

    def residual_norms(self) -> Array:
        return norm(self._residual, 0)
