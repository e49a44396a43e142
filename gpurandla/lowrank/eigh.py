"""Leading eigenpairs of Hermitian matrices."""

from collections.abc import Callable
from typing import Any

from gpurandla import checks
from gpurandla.backends import Array
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    double,
    finite_scale,
    nonzero_or_one,
    norm,
    real_dtype,
)
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.linalg.hermitian import by_magnitude, require_hermitian
from gpurandla.linalg.spectral import fix_column_signs, smallest_rank
from gpurandla.lowrank.direct import is_small
from gpurandla.operators import Operator, as_operator, public, scheduled
from gpurandla.results.lowrank import EighResult
from gpurandla.search.hermitian import HermitianSubspace, as_self_adjoint
from gpurandla.search.ranges import Goal, find_subspace


@public
@scheduled
def reigh(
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
) -> EighResult:
    """The eigenvalues of largest magnitude of a Hermitian matrix, and their vectors.

    A may be indefinite, and as an operator needs no adjoint. The arguments are those of `rsvd`.

    Returns
    -------
    EighResult
        Unpacks as `eigenvalues, eigenvectors`; has `.error`, `.converged` and `.n_passes`.

    Notes
    -----
    Block Lanczos with full reorthogonalization: q iterations take q + 2 passes. The probes of the
    first pass also check that A is Hermitian.

    Examples
    --------
    >>> gr.reigh(np.diag((-0.5) ** np.arange(300)), 3, rng=0).eigenvalues.round(3)
    array([ 1.  , -0.5 ,  0.25])
    """
    goal = Goal(rank, tol, accuracy, n_iter, oversample, method, sketch)
    return eigenpairs(as_operator(A), goal, as_key(rng, "reigh"), _rayleigh_ritz)


def _rayleigh_ritz(space: HermitianSubspace, rank: int) -> tuple[Array, Array]:
    return space.values[:rank], space.vectors(rank)


def eigenpairs(
    A: Operator,
    goal: Goal,
    key: Key,
    extract: Callable[[Any, int], tuple[Array, Array]],
    check_values: Callable[[Array], Array] = lambda values: values,
) -> EighResult:
    """`extract` takes pairs from a converged space; `check_values` sees the values of a direct solution."""
    checks.square(A.name, A.shape)
    goal, value_error, real = goal.checked(A.shape), 0.0, real_dtype(A.dtype)
    if goal.leaves_method_open and is_small(A, goal):
        B = A.toarray()
        require_hermitian(B := (scale := finite_scale(B, A.name)) * B, A.name)
        values, V = by_magnitude(double(B))
        rank = goal.rank or smallest_rank(abs(values), 0.0, (goal.tol or 0.0) * float(norm(values)))
        values, V = check_values(values)[:rank], fix_column_signs(cast(V[:, :rank], A.dtype))
        error = norm(B - (V * values) @ adjoint(V))
    else:
        space, rank, value_error = find_subspace(as_self_adjoint(A), goal, key, HermitianSubspace)
        values, V = extract(space, rank)
        V, scale = fix_column_signs(V), space.scale
        error = space.checked_error(V, cast(values, real)[:, None] * adjoint(V))
    error = float(error / nonzero_or_one(A.backend.xp.hypot(norm(values), error)))
    return EighResult(
        eigenvalues=cast(values / scale, real),
        eigenvectors=V,
        error=error,
        converged=goal.verdict(value_error, error, A.dtype),
        n_passes=A.passes.count,
        seed=key.seed,
    )
