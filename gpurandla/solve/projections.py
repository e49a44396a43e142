"""Random orthogonal projections onto the solutions of part of a system."""

from typing import Any

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, double, nonzero_or_one, norm
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import Sampler, uniform
from gpurandla.operators import Dense, Operator
from gpurandla.operators.stored import Stored, densified, stored
from gpurandla.sketches import SKETCHES

# Added to a Gram matrix with unit diagonal: dependent rows then shorten the step by a hair.
_DAMPING = 1e-10


def project(rows: Stored, targets: Array, x: Array, in_turn: bool = False) -> tuple[Array, Array]:
    """The nearest x with rows @ x = targets, and the residual before. Rows have unit length.

    `in_turn` projects onto one row after another instead, which is one Gauss-Seidel sweep.
    """
    backend, M = rows.backend, rows.matrix
    residual = targets - rows.matmat(x)
    G = M @ adjoint(M) if rows.is_dense else densified(M @ M.T.conj())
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
        self.drawn = 0

    def _draw(self, batch: int) -> Array:
        xp, count = self.A.backend.xp, self.size * batch
        if self.size == self.A.shape[0] > 1:
            return xp.arange(self.size)
        quantiles = uniform(self.A.backend, self.key, count, self.drawn)
        self.drawn += count
        # One row from each of `size` equally likely strata: a block has fewer repeats that way.
        return self.sampler.at(
            quantiles if self.size == 1 else (xp.arange(count) + quantiles) / count
        )

    def step(self, x: Array, b: Any, batch: int) -> tuple[Array, Array]:
        """The new x, and an estimate of the old one's residual norm. `b(rows)` gives targets."""
        chosen = self._draw(batch)
        weights = self.inverse_norms[chosen]
        block = stored(double(self.A.rows(chosen)))
        block = stored(block.rows(self.A.backend.xp.arange(len(chosen)), weights))
        x, residual = project(block, weights[:, None] * b(chosen), x, in_turn=self.size == 1)
        if self.size == self.A.shape[0]:
            return x, norm(residual / weights[:, None], 0)
        return x, self.total * norm(residual, 0) / len(chosen) ** 0.5


class SketchProjector:
    """Projects onto S A x = S b for a new sketch S each step, which takes a pass over A."""

    def __init__(self, A: Operator, sketch: str, size: int, key: Key) -> None:
        self.A, self.sketch, self.size, self.key = A, SKETCHES[sketch], size, key
        self.steps = 0

    def step(self, x: Array, b: Any, batch: int) -> tuple[Array, Array]:
        S = self.sketch(self.size, self.A.shape[0], rng=self.key.child("step", self.steps))
        self.steps += 1
        # A x is sketched as part of the residual, so that rounding in S A cannot stall the method.
        SA, Sr = double(S._apply(self.A)), S._apply(Dense(b(slice(None)) - self.A.matmat(x)))
        lengths = nonzero_or_one(norm(SA, 1))[:, None]
        change, _ = project(Dense(SA / lengths), Sr / lengths, 0 * x)
        return x + change, norm(Sr, 0)
