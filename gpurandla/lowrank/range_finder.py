"""An orthonormal basis for most of a matrix's range."""

from typing import Any

from gpurandla.backends.arrays import conj, nonzero_or_one, norm
from gpurandla.backends.keys import Rng, as_key
from gpurandla.linalg.probes import outside
from gpurandla.linalg.spectral import fix_column_signs
from gpurandla.operators import as_operator, public, scheduled
from gpurandla.results.lowrank import RangeResult
from gpurandla.search.ranges import Goal, find_subspace


@public
@scheduled
def range_finder(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    accuracy: float = 1e-2,
    n_iter: int | None = None,
    oversample: int = 10,
    method: str | None = None,
    sketch: str | None = None,
    rng: Rng = None,
) -> RangeResult:
    """Orthonormal columns Q with A close to Q Q^H A, the most important first.

    The arguments are those of `rsvd`. Given `rank`, Q has `rank + oversample` columns, or
    min(m, n) if that is fewer. Given `tol`, it has as few as will do.

    Notes
    -----
    q iterations take 2q + 2 products with a dense A. With `n_iter=0`, Q spans A G for a random G,
    and E|A - Q Q^H A|_F is at most sqrt(1 + rank/(oversample - 1)) times the error of the best
    approximation of that rank (Halko, Martinsson and Tropp).

    Examples
    --------
    >>> found = gr.range_finder(np.diag(0.5 ** np.arange(300)), tol=1e-3, rng=0)
    >>> found.Q.shape
    (300, 10)
    """
    A, key = as_operator(A), as_key(rng, "range_finder")
    goal = Goal(rank, tol, accuracy, n_iter, oversample, method, sketch).checked(A.shape)
    space, found_rank, value_error = find_subspace(A.T, goal, key)
    width = found_rank if rank is None else goal.width(rank, A.shape)
    V, xp = space.vectors(width), A.backend.xp
    error = norm(outside(space.probes.sample, V))
    error = float(error / nonzero_or_one(xp.hypot(norm(space.s[:width]), error)))
    converged = goal.verdict(value_error, error, A.dtype)
    return RangeResult(
        Q=fix_column_signs(conj(V)),
        error=error,
        converged=converged,
        n_passes=A.passes.count,
        seed=key.seed,
    )
