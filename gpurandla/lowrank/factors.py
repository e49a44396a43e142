"""The leading singular triplets, as every route hands them over."""

from typing import Any, NamedTuple

import numpy as np

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import adjoint, conj, joined, moved, norm, real_dtype, transpose
from gpurandla.backends.keys import Key
from gpurandla.linalg.probes import residual_probes
from gpurandla.linalg.spectral import fix_signs, tall_svd
from gpurandla.operators import Operator, tall
from gpurandla.operators.door import is_distributed
from gpurandla.results.lowrank import Route, SVDResult
from gpurandla.search.goal import Goal, Values, judged_residuals
from gpurandla.search.stopping import relative_residuals


class Factors(NamedTuple):
    """U and Vh are on the device, or on the workers of a Dask array; the rest is on the host."""

    U: Any
    s: Values
    Vh: Any
    residuals: Values
    error: Values | float
    route: Route
    value_error: Values | float = 0.0

    def with_signs(self, flipped: bool = False) -> "Factors":
        """With the convention for signs; if `flipped`, these were the factors of the transpose."""
        if not flipped:
            U, Vh = fix_signs(self.U, self.Vh)
        elif is_distributed(self.U):  # the peaks alone decide the phases
            U, Vh = transpose(self.Vh), tall.peak_rows(self.U).T
            phases = backend_of(Vh).dense.remove_phases(Vh)
            U, Vh = tall.rescaled(U, phases), tall.rescaled(self.U, conj(phases)).T
        else:
            U, Vh = fix_signs(transpose(self.Vh), transpose(self.U))
        return self._replace(U=U, Vh=Vh)

    def converged(self, goal: Goal) -> Any:
        worst = judged_residuals(self.residuals, self.s, self.Vh.dtype).max(axis=-1)
        return goal.verdict(self.error, self.Vh.dtype, self.value_error, worst)

    def result(self, A: Operator, goal: Goal, key: Key) -> SVDResult:
        real, error, converged = real_dtype(A.dtype), self.error, self.converged(goal)
        move = A.backend.device.to_device
        return SVDResult(
            U=self.U,
            s=moved(self.s, A.backend, real),
            Vh=self.Vh,
            error=move(error) if A.batch else float(error),
            converged=move(converged) if A.batch else converged,
            n_passes=A.passes.count,
            residuals=moved(self.residuals, A.backend, real),
            route=self.route,
            seed=key.seed,
        )


def svd_on_basis(
    A: Operator, V: Array, scale: float, key: Key
) -> tuple[Any, Values, Array, Values]:
    """U, s, Vh and residuals for A V V^H, in one pass. scale * A has to be of moderate size."""
    dense, k, Omega = A.backend.dense, V.shape[1], residual_probes(A, key)
    both = joined([V, Omega], -1)
    both = A.image(both if scale == 1 else scale * both)
    U, s, X = tall_svd(both[:, :k])
    V = V if X is None else tall.times(V, X)
    probed = tall.inner(both[:, k:], U) - tall.rescaled(dense.inner(Omega, V), s)
    residuals = relative_residuals(np.asarray(to_host(norm(probed, 0))), s, 1, A.dtype)
    return U, s / scale, adjoint(V), residuals
