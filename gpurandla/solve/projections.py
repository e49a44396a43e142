"""Random orthogonal projections onto the solutions of part of a system."""

from collections.abc import Callable
from typing import Any

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, double, nonzero_or_one, norm
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import Sampler, uniform
from gpurandla.operators import Dense, Operator
from gpurandla.operators.stored import Stored, densified, stored
from gpurandla.sketches import SKETCHES, apply_sketch

# Added to a Gram matrix with unit diagonal: dependent rows then shorten the step by a hair.
_DAMPING = 1e-10
_ROWS_AHEAD = 1024  # drawn at once, since on a GPU each draw is a dozen launches

Targets = Callable[[Any], Array]  # the right-hand sides of some rows


def project(rows: Stored, targets: Array, x: Array, in_turn: bool = False) -> tuple[Array, Array]:
    """The nearest x with rows @ x = targets, and the residual before. Rows have unit length.

    `in_turn` projects onto one row after another instead, which is one Gauss-Seidel sweep.
    """
    backend, M = rows.backend, rows.matrix
    residual = targets - rows.matmat(x)
    G = M @ adjoint(M) if rows.storage == "dense" else densified(M @ M.T.conj())
    G = cast(G, residual.dtype) + _DAMPING * backend.xp.eye(len(G))
    if in_turn:
        y = backend.dense.solve_triangular(G, residual, lower=True)
    else:
        y = backend.dense.solve(G, residual)
    return x + rows.rmatmat(y), residual


class RowProjector:
    """Draws rows in proportion to their squared norms; with `size` 1, `batch` of them in turn."""

    def __init__(self, A: Operator, norms: Array, size: int, key: Key) -> None:
        self.A, self.size, self.key = A, min(size, A.shape[0]), key
        self.inverse_norms, self.total = 1 / nonzero_or_one(norms), norm(norms)
        self.sampler = Sampler((norms / nonzero_or_one(self.total)) ** 2)
        self._used, self._ahead = 0, A.backend.xp.arange(0)

    def _draw(self, count: int) -> Array:
        xp = self.A.backend.xp
        if self.size == self.A.shape[0] > 1:
            return xp.arange(count)
        if len(self._ahead) < count:
            blocks = -(-max(count, _ROWS_AHEAD) // self.size)
            quantiles = uniform(self.A.backend, self.key, blocks * self.size, self._used)
            # One row from each of `size` equally likely strata: a block has fewer repeats that way.
            strata = xp.arange(self.size) + quantiles.reshape(blocks, self.size)
            self._ahead = self.sampler.at(strata.ravel() / self.size)
        chosen, self._ahead = self._ahead[:count], self._ahead[count:]
        self._used += count
        return chosen

    def step(self, x: Array, b: Targets, batch: int) -> Array:
        chosen = self._draw(self.size * batch)
        weights, rows = self.inverse_norms[chosen], double(self.A.rows(chosen))
        block = stored(rows).rows(self.A.backend.xp.arange(len(chosen)), weights)
        targets = weights[:, None] * b(chosen)
        x, self._residual = project(stored(block), targets, x, in_turn=self.size == 1)
        return x

    def residual_norms(self) -> Array:
        """An estimate, from the rows of the last step, for the x that went into it."""
        if self.size == self.A.shape[0] > 1:
            return norm(self._residual / self.inverse_norms[:, None], 0)
        return self.total * norm(self._residual, 0) / len(self._residual) ** 0.5


class SketchProjector:
    """Projects onto S A x = S b for a new sketch S each step, which takes a pass over A."""

    def __init__(self, A: Operator, sketch: str, size: int, key: Key) -> None:
        self.A, self.sketch, self.size, self.key = A, SKETCHES[sketch], size, key
        self.steps = 0

    def step(self, x: Array, b: Targets, batch: int) -> Array:
        S = self.sketch(self.size, self.A.shape[0], rng=self.key.child("step", self.steps))
        self.steps += 1
        # A x is sketched as part of the residual, so that rounding in S A cannot stall the method.
        SA, Sr = (
            double(apply_sketch(S, self.A)),
            apply_sketch(S, Dense(b(slice(None)) - self.A.matmat(x))),
        )
        lengths = nonzero_or_one(norm(SA, 1))[:, None]
        change, _ = project(Dense(SA / lengths), Sr / lengths, 0 * x)
        self._residual = Sr
        return x + change

    def residual_norms(self) -> Array:
        return norm(self._residual, 0)
