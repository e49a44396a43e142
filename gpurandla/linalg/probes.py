"""Error estimates from a few Gaussian rows that ride on a pass the algorithm makes anyway."""

import math
from dataclasses import dataclass

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import adjoint, finite_scale, norm
from gpurandla.backends.keys import Key
from gpurandla.operators import Operator, as_operator
from gpurandla.sketches import Gaussian, Sketch, apply_together
from gpurandla.tracing import phase

_MATRIX = (-2, -1)


@dataclass(frozen=True)
class Probes:
    """Psi @ (scale * A), where `scale` is a power of two that keeps squares of A in range."""

    Psi: Gaussian
    sample: Array
    scale: float

    def distance(self, left: Array, right: Array) -> Array:
        """An estimate of |scale * A - left @ right|_F."""
        return norm(self.sample - self.of(left) @ right, _MATRIX)

    def of(self, left: Array) -> Array:
        return self.Psi._apply(as_operator(left, stacks=True))

    def _outside(self, V: Array) -> Array:
        inside = backend_of(V).dense.matmul(V, adjoint(self.sample @ V))
        return self.sample - adjoint(inside)

    def remainder(self, V: Array) -> Array:
        """An estimate of |scale * A (I - V V^H)|_F."""
        return norm(self._outside(V), _MATRIX)

    def remainder_bound(self, V: Array) -> float:
        """The same, four standard errors higher."""
        return upper_bound(self._outside(V))


def upper_bound(probed: Array) -> float:
    """Given Psi @ E, a number that |E|_F is unlikely to exceed."""
    squares = norm(probed, -1) ** 2
    spread = backend_of(squares).xp.std(squares, ddof=1)
    return math.sqrt(float(squares.sum() + 4 * math.sqrt(len(squares)) * spread))


def sketch_with_probes(A: Operator, S: Sketch, key: Key, count: int = 10) -> tuple[Array, Probes]:
    """S @ (scale * A) and the probes, from one pass. Refuses NaN and inf."""
    with phase("sketch"):
        Psi = Gaussian(count, A.shape[0], rng=key.child("probes"))
        both = apply_together(A, [S, Psi])
        scale = finite_scale(both, A.name)
        both *= scale
        return both[..., :-count, :], Probes(Psi, both[..., -count:, :].copy(), scale)
