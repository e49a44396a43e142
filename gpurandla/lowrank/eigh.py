"""Leading eigenpairs of Hermitian matrices."""

from typing import Any

from gpurandla.backends.keys import Rng, as_key
from gpurandla.lowrank.eigenpairs import Pairs, leading_eigenpairs
from gpurandla.operators import as_operator, public, scheduled
from gpurandla.results.lowrank import EighResult
from gpurandla.search.find import Found
from gpurandla.search.goal import Goal, Method
from gpurandla.sketches import SketchName


@public
@scheduled
def reigh(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    accuracy: float = 1e-2,
    residual: float | None = None,
    n_iter: int | None = None,
    oversample: int = 10,
    method: Method | None = None,
    sketch: SketchName | None = None,
    rng: Rng = None,
) -> EighResult:
    """The eigenvalues of largest magnitude of a Hermitian matrix, and their vectors.

    A may be indefinite, and as an operator needs no adjoint. The arguments are those of `rsvd`.

    Returns
    -------
    EighResult
        Unpacks as `eigenvalues, eigenvectors`; has `.error`, `.residuals`, `.converged`, `.route`
        and `.n_passes`.

    Notes
    -----
    Block Lanczos with full reorthogonalization: q iterations take q + 2 passes. The probes of the
    first pass also check that A is Hermitian.

    Examples
    --------
    >>> gr.reigh(np.diag((-0.5) ** np.arange(300)), 3, rng=0).eigenvalues.round(3)
    array([ 1.  , -0.5 ,  0.25])
    """
    goal = Goal(rank, tol, accuracy, n_iter, oversample, method, sketch, residual)
    return leading_eigenpairs(as_operator(A), goal, as_key(rng, "reigh"), _ritz_pairs)


def _ritz_pairs(found: Found) -> Pairs:
    space, rank = found.space, found.rank
    return Pairs(space.values[:rank], space.vectors(rank), found.residuals())
