"""The Lanczos recurrence on each column of a block at once, and its Gauss quadrature."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # which loads scipy.linalg on first use
from numpy.typing import NDArray

from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import cast, epsilon, finite_scale, nonzero_or_one, real_dtype
from gpurandla.linalg.hermitian import require_hermitian
from gpurandla.operators import Dense, Operator


class Lanczos:
    """Keeps two blocks only: lost orthogonality delays quadrature, but does not bias it."""

    def __init__(self, A: Operator, Z: Array) -> None:
        self.A, self.steps = A, 0
        self._lengths = Dense(Z).squared_norms(0, 1.0)
        self._Q = cast(Z / self._lengths**0.5, A.dtype)
        self._previous: Array | float = 0.0
        self._alphas: list[Array] = []
        self._betas: list[Array] = []
        self._scale = 1.0

    def advance(self, steps: int) -> None:
        A, real = self.A, real_dtype(self.A.dtype)
        while self.steps < steps:
            W = A.matmat(self._Q)
            if self.steps == 0:
                self._scale = finite_scale(W, A.name)
                if W.shape[1] >= 4:  # fewer probes cannot tell rounding from asymmetry
                    M = A.backend.dense.inner(self._Q, self._scale * W)
                    require_hermitian(cast(M, A.dtype), A.name)
            W *= self._scale
            W -= self._previous
            alpha = A.backend.dense.column_dots(self._Q, W).real
            W -= cast(alpha, real) * self._Q
            beta = Dense(W).squared_norms(0, 1.0) ** 0.5
            # At a breakdown the quadrature is exact, and the column carries zeros from there on.
            beta = beta * (beta > 8 * epsilon(real) * abs(alpha))
            W *= cast((beta > 0) / nonzero_or_one(beta), real)
            self._Q, self._previous = W, cast(beta, real) * self._Q
            self._alphas.append(alpha)
            self._betas.append(beta)
            self.steps += 1

    def quadrature(self, f: Callable[[Any], Any], counts: list[int]) -> NDArray[Any]:
        """z^H f(A) z for each column z, a row for each count of steps. Runs on the host."""
        xp = self.A.backend.xp
        *both, lengths = to_host(xp.stack([*self._alphas, *self._betas, self._lengths]))
        alphas, betas = np.reshape(both, (2, self.steps, -1))

        def rule(alpha: NDArray[Any], beta: NDArray[Any]) -> Any:
            size = 1 + int(np.argmin(np.append(beta[:-1] > 0, False)))
            nodes, vectors = scipy.linalg.eigh_tridiagonal(alpha[:size], beta[: size - 1])
            return vectors[0] ** 2 @ f(nodes / self._scale)

        columns = range(len(lengths))
        return lengths * np.array(
            [[rule(alphas[:k, j], betas[:k, j]) for j in columns] for k in counts]
        )
