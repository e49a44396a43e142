"""The search space for Hermitian matrices, where one product makes a Krylov step."""

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, conj, norm
from gpurandla.linalg.hermitian import by_magnitude, require_hermitian
from gpurandla.linalg.probes import Probes
from gpurandla.operators import Operator
from gpurandla.operators.composite import Conjugated
from gpurandla.operators.matrix_free import MatrixFree
from gpurandla.search.subspace import PROBE_SAFETY, Subspace


def as_self_adjoint(A: Operator) -> Operator:
    """A, with its own product standing in for an adjoint that it may not offer."""
    return Conjugated(A) if isinstance(A, MatrixFree) else A


class HermitianSubspace(Subspace):
    """Here T = V^H B V, `values` are its eigenvalues and `s` their magnitudes."""

    stride = 2  # where eigenvalues of both signs compete, every other step gains little

    def __init__(self, A: Operator, probes: Probes, rank: int | None = None) -> None:
        require_hermitian(probes.of(adjoint(probes.sample)), A.name)
        super().__init__(A, probes, rank)
        self._keeps_images = False

    def gram(self, block: Array) -> Array:
        return self.A.matmat(self._scaled(block))

    def _ritz(self) -> tuple[Array, Array]:
        self.values, W = by_magnitude(self.T)
        return abs(self.values), W

    def outside(self) -> Array:
        inside = self.probes.of(self.V) @ cast(self.T, self.A.dtype)
        return self.probes.sample - conj(conj(inside) @ self.V.T)

    def headroom(self, count: int) -> Array:
        return PROBE_SAFETY**0.5 * norm(self.outside()) + 0 * self.s[:count]
