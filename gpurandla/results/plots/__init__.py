"""One picture for each kind of result, which answers the question that its user has."""

from typing import Any

from gpurandla.results.plots import estimates, factors, solutions
from gpurandla.results.plots.axes import finish

# By name, since the results import this package.
_PICTURES = {
    "SVDResult": factors.singular_values,
    "EighResult": factors.eigenvalues,
    "QRResult": factors.pivots,
    "UTVResult": factors.middle_factor,
    "PCAResult": factors.principal_components,
    "TuckerResult": factors.core_slices,
    "RangeResult": factors.leverage,
    "IDResult": factors.interpolation,
    "CURResult": factors.skeleton,
    "Estimate": estimates.estimate,
    "SpectralDensity": estimates.density,
    "ErrorEstimate": estimates.error_bound,
    "FactoredProduct": estimates.product_error,
    "Neighbors": estimates.distances,
    "Solution": solutions.convergence,
    "KernelModel": solutions.coefficients,
    "ApproxCholesky": solutions.fill,
}


def draw(result: Any, ax: Any) -> None:
    kind = type(result).__name__
    verdict = _PICTURES[kind](ax, result)
    flag = "" if _has_converged(result) else " (not converged)"
    finish(ax, f"{kind}: {verdict}{flag}")


def _has_converged(result: Any) -> bool:
    converged = getattr(result, "converged", True)
    return converged if isinstance(converged, bool) else all(converged.reshape(-1).tolist())
