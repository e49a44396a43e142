"""Error estimates from a few Gaussian rows that ride on a pass the algorithm makes anyway."""

import math
from dataclasses import dataclass
from functools import reduce
from operator import matmul
from typing import Any

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import adjoint, finite_scale, norm
from gpurandla.backends.keys import Key
from gpurandla.operators import Dense, Operator, as_operator
from gpurandla.operators.stored import stored
from gpurandla.sketches import Gaussian, Sketch, apply_sketch, apply_together
from gpurandla.sketches.dense import Projection, independent_of
from gpurandla.tracing import phase

# An error of rank one is the hardest case; this many probes halve or double it once in 1,000 runs.
PROBES = 16
_MODERATE = 256  # a scale this near 1 guards nothing, and would cost a sweep over every block


@dataclass(frozen=True)
class Probes:
    """Psi @ (scale * A), where `scale` is a power of two that keeps squares of A in range."""

    Psi: Gaussian
    sample: Array
    scale: float

    def of(self, left: Any) -> Array:
        return apply_sketch(self.Psi, as_operator(left, stacks=True))

    def distance(self, left: Array, right: Array) -> Array:
        """An estimate of |scale * A - left @ right|_F."""
        return norm(self.sample - self.of(left) @ right, (-2, -1))

    def relative_distance(self, left: Any, *others: Array) -> float:
        """The same for any number of factors, divided by an estimate of |scale * A|_F."""
        seen = reduce(matmul, others, self.of(left))
        # The approximation is cheap to probe many times, and tells how far off Psi is by chance.
        G = independent_of(self.Psi, 64, seen.shape[1])
        spread = reduce(lambda X, M: M @ X, others[-2::-1], apply_sketch(G, Dense(others[-1].T)).T)
        lengths = backend_of(seen).dense.squared_norms(stored(left).matmat(spread), 0, 1.0) ** 0.5
        parts = self.sample - seen, self.sample, seen, lengths
        error, whole, part, size = to_host(backend_of(seen).xp.stack([norm(X) for X in parts]))
        return float(error / (math.sqrt(max(whole**2 - part**2 + size**2, whole**2 / 9)) or 1.0))


def outside(sample: Array, V: Array) -> Array:
    """sample @ (I - V V^H)."""
    return sample - adjoint(backend_of(V).dense.matmul(V, adjoint(sample @ V)))


def upper_bound(probed: Array) -> float:
    """Given Psi @ E, a number that |E|_F is unlikely to exceed: four standard errors up."""
    squares = norm(probed, -1) ** 2
    spread = backend_of(squares).xp.std(squares, ddof=1)
    return math.sqrt(float(squares.sum() + 4 * math.sqrt(len(squares)) * spread))


def sketch_with_probes(
    A: Operator, S: Sketch | None, key: Key, count: int = PROBES
) -> tuple[Array, Probes]:
    """S @ (scale * A) and the probes, from one pass. Refuses NaN and inf."""
    with phase("sketch"):
        Psi = Gaussian(count, A.shape[0], rng=key.child("probes"))
        both = apply_together(A, [S, Psi] if S else [Psi])
        scale = finite_scale(both, A.name)
        if 1 / _MODERATE <= scale <= _MODERATE:
            scale = 1.0
        else:
            both *= scale
        return both[..., :-count, :], Probes(Psi, both[..., -count:, :].copy(), scale)


def project_with_probes(A: Operator, Q: Array, key: Key) -> tuple[Array, Probes]:
    """Q^H @ (scale * A) and the probes."""
    return sketch_with_probes(A, Projection(Q), key)


def probe(A: Operator, key: Key) -> Probes:
    return sketch_with_probes(A, None, key)[1]
