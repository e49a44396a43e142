"""The result of a method that projects a matrix on a basis of its own choosing."""

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, moved, real_dtype
from gpurandla.backends.keys import Key
from gpurandla.linalg.probes import Probes
from gpurandla.linalg.spectral import fix_signs, tall_svd
from gpurandla.operators import Operator, tall
from gpurandla.results.lowrank import SVDResult


def svd_of_projection(A: Operator, Q: Array, B: Array, probes: Probes, key: Key) -> SVDResult:
    """The result for an approximation Q @ B of probes.scale * A, with orthonormal columns Q."""
    V, values, X = tall_svd(adjoint(B))
    U, Vh = fix_signs(Q.copy() if X is None else tall.times(Q, X), adjoint(V))
    s = moved(values, A.backend, real_dtype(A.dtype))
    error = probes.relative_distance(U, s[:, None] * Vh)
    return SVDResult(
        U=U,
        s=s / probes.scale,
        Vh=Vh,
        error=error,
        converged=True,
        n_passes=A.passes.count,
        seed=key.seed,
    )
