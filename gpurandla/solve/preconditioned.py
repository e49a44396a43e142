"""Least-squares problems made well conditioned by a sketch, in their tall and their wide form."""

import math
from typing import Any

from gpurandla.backends import Array
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    conj,
    double,
    epsilon,
    finite_scale,
    norm,
)
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import gaussian
from gpurandla.linalg.precondition import Preconditioner, preconditioner
from gpurandla.operators import Operator, as_operator, entries_of
from gpurandla.sketches import Sketch, SparseSign, apply_sketch, apply_together
from gpurandla.solve.lsqr import Sweep
from gpurandla.tracing import phase


def _embed(
    A: Operator, S: Sketch | None, damp: float, key: Key
) -> tuple[Array, Any, Preconditioner]:
    """S A for a tall A, the sketches that make up S, and the preconditioner of [S A; damp I]."""
    xp, (m, n) = A.backend.xp, A.shape

    def factor(SA: Array) -> Preconditioner:
        stacked = xp.concatenate([SA, damp * xp.eye(n, dtype=SA.dtype)]) if damp else SA
        with phase("precondition"):
            return preconditioner(stacked, A.name, terms=m / len(SA))

    A.blocks.reserve((S.shape[0] if S else m) * n * A.dtype.itemsize)
    with phase("sketch"):
        SA = A.toarray() if S is None else apply_sketch(S, A)
    found, sketches = factor(SA), [S] if S else []
    if S and found.null.shape[1]:
        # The rank may be the sketch's fault: CountSketch can merge two rows that both matter.
        trial = found.null @ gaussian(
            A.backend, key.child("null"), (found.null.shape[1], 4), A.dtype
        )
        leak = entries_of(as_operator(A.image(trial))).frobenius_norm()
        if leak > 1e4 * epsilon(A.dtype) * math.sqrt(n):
            sketches.append(SparseSign(2 * n + 16, m, rng=key.child("repair")))
            SA = xp.concatenate([SA, apply_sketch(sketches[1], A)])
            found = factor(SA)
    return SA, sketches, found


def _without(null: Array, X: Array, backend: Any) -> Array:
    """X less its orthogonal projection on the columns of `null`."""
    if not null.shape[1]:
        return X
    Q = backend.xp.linalg.qr(finite_scale(null, "A") * null)[0]
    return X - Q @ (adjoint(Q) @ X)


class Tall:
    """min |[A; damp I] N y - [b; 0]|, with x = N y."""

    def __init__(self, A: Operator, b: Any, damp: float, S: Sketch | None, key: Key) -> None:
        self.A, self.b, self.damp = A, b, damp
        SA, sketches, (self.N, self.null, self.lengths) = _embed(A, S, damp, key)
        self.rank, self.condition = self.N.shape[1], _condition(self.N, self.lengths)
        B = as_operator(b)
        self.size = entries_of(B).norms(axis=0)
        Sb, SA = double(apply_together(B, sketches) if sketches else b), double(SA)
        # The sketched solution, by the seminormal equations and two corrections.
        self.start = A.backend.xp.zeros((A.shape[1], b.shape[1]), dtype=SA.dtype)
        for _ in range(3):
            slope = conj(SA.T @ conj(Sb - SA @ self.start)) - damp * (damp * self.start)
            self.start = self.corrected(self.start, adjoint(self.N) @ slope)

    def _sweep(self, x: Array, u: Any, c: Array) -> Sweep:
        upper, back, squares = self.A.sweep(x, u[0], c)
        lower = self.damp * x + c * u[1]
        norms = self.A.backend.xp.hypot(squares**0.5, norm(lower, 0))
        return Sweep((upper, lower), adjoint(self.N) @ (back + self.damp * lower), norms)

    def sweep(self, v: Array, u: Any, c: Array) -> Sweep:
        return self._sweep(self.N @ v, u, c)

    def residual(self, x: Array) -> Sweep:
        return self._sweep(-x, (self.b, 0.0), self.A.backend.xp.ones(x.shape[1]))

    def corrected(self, x: Array, y: Array) -> Array:
        return _without(self.null, x + self.N @ y, self.A.backend)

    def rounding(self, x: Array, residual: Sweep) -> tuple[Array, Array]:
        """In units of eps: the gradient of a backward stable x, and the noise in measuring it."""
        stable = norm(self.lengths[:, None] * x, 0) + self.size
        return stable, stable + self.condition * residual.norms

    def solution(self, x: Array, residual: Sweep) -> tuple[Array, float]:
        return x, entries_of(as_operator(residual.u[0])).frobenius_norm() if self.damp else float(
            norm(residual.norms)
        )


class Wide:
    """The least z with N^H [A, damp I] z = N^H b, whose upper part is x."""

    def __init__(self, A: Operator, b: Array, damp: float, S: Sketch | None, key: Key) -> None:
        self.A, self.b, self.damp, self.n = A, b, damp, A.shape[1]
        _, _, (N, null, lengths) = _embed(A.T, S, damp, key)
        self.N, self.rank, self.condition = conj(N), N.shape[1], _condition(N, lengths)
        self.reachable = _without(conj(null), double(b), A.backend)
        self.size = norm(adjoint(self.N) @ self.reachable, 0) if self.rank else 0 * norm(b, 0)
        rows = self.n + (len(b) if damp else 0)
        self.start = A.backend.xp.zeros((rows, b.shape[1]), dtype=self.reachable.dtype)

    def _times(self, z: Array) -> Array:
        return double(self.A.matmat(z[: self.n])) + (self.damp * z[self.n :] if self.damp else 0)

    def _with_back(self, u: Array) -> Sweep:
        w = self.N @ u
        back = double(self.A.rmatmat(w))
        back = self.A.backend.xp.concatenate([back, self.damp * w]) if self.damp else back
        return Sweep(u, back, norm(u, 0))

    def sweep(self, v: Array, u: Any, c: Array) -> Sweep:
        return self._with_back(adjoint(self.N) @ self._times(v) + c * u)

    def residual(self, z: Array) -> Sweep:
        return self._with_back(adjoint(self.N) @ (self.reachable - self._times(z)))

    def corrected(self, z: Array, y: Array) -> Array:
        return z + y

    def rounding(self, z: Array, residual: Sweep) -> tuple[Array, Array]:
        return self.size, self.size * (1 + self.condition)

    def solution(self, z: Array, residual: Sweep) -> tuple[Array, float]:
        x = cast(z[: self.n], self.A.dtype)
        return x, float(norm(self.b - self.A.matmat(x)))


def _condition(N: Array, lengths: Array) -> Array | float:
    return norm(lengths[:, None] * N) if N.size else 0.0
