"""The search space for Hermitian matrices, where one product makes a Krylov step."""

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import adjoint, cast, conj, epsilon, norm
from gpurandla.linalg.probes import Probes
from gpurandla.linalg.subspace import PROBE_SAFETY, Subspace
from gpurandla.operators import Operator
from gpurandla.operators.composite import Conjugated


def tolerance(dtype: object) -> float:
    """How far from Hermitian or semidefinite a matrix may be, relative to its norm."""
    return max(1e-6, 1e3 * epsilon(dtype))


def require_hermitian(M: Array, name: str) -> None:
    """M is the matrix itself, or Psi A Psi^T for a random Psi."""
    skew, size = to_host(backend_of(M).xp.stack([norm(M - adjoint(M)), norm(M)]))
    if skew > tolerance(M.dtype) * size:
        raise ValueError(
            f"{name} must be Hermitian, but |A - A^H| is about {skew / size:.1e} of |A|; "
            "pass (A + A^H) / 2, or use `rsvd`"
        )


def as_self_adjoint(A: Operator) -> Operator:
    """A, with its own product standing in for an adjoint that it may not offer."""
    return Conjugated(A) if A.runs_user_code else A


def by_magnitude(T: Array) -> tuple[Array, Array]:
    """The eigenpairs of the Hermitian part of T, largest magnitude first."""
    backend = backend_of(T)
    values, W = backend.dense.eigh((T + adjoint(T)) / 2)
    order = backend.xp.argsort(-abs(values))
    return values[order], W[:, order]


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
