"""The randomized singular value decomposition."""

from typing import Any

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, nonzero_or_one, norm, real_dtype
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.io.limits import parse_size
from gpurandla.linalg.orthonormalize import orthonormalize
from gpurandla.linalg.probes import Probes
from gpurandla.linalg.spectral import fix_signs, svd_of_product
from gpurandla.lowrank.direct import Factors, direct_svd, on_tall_side
from gpurandla.lowrank.stacks import stacked_svd
from gpurandla.operators import Dense, Operator, as_operator, public, scheduled
from gpurandla.results.lowrank import SVDResult
from gpurandla.search.ranges import Goal, find_subspace
from gpurandla.tracing import phase


@public
@scheduled
def rsvd(
    A: Any,
    rank: int | None = None,
    *,
    tol: float | None = None,
    accuracy: float = 1e-2,
    n_iter: int | None = None,
    oversample: int = 10,
    method: str | None = None,
    sketch: str | None = None,
    memory: str | int | None = None,
    rng: Rng = None,
) -> SVDResult:
    """The leading singular values and vectors of A.

    Parameters
    ----------
    A : matrix or operator, (m, n), or a stack of matrices, (..., m, n)
    rank : int
        How many values to compute. Give this or `tol`.
    tol : float
        The relative Frobenius error to reach, with as few values as will do.
    accuracy : float
        The relative error allowed in each singular value. Values below a few eps times the
        largest are rounding noise, here as in LAPACK.
    n_iter : int
        Take exactly this many iterations, and do not judge `accuracy`.
    oversample : int
        Extra columns in each block.
    method : {"krylov", "subspace"}
        Block Krylov (the default) keeps every block; subspace iteration keeps the last one, and
        needs less memory and more passes. It is the default for a stack with `n_iter`.
    sketch : str
        The first embedding; "gaussian" by default.
    memory : str or int
        The workspace that a stack may use, such as "2GB". For one large matrix see `stream`.
    rng : None, int or numpy.random.Generator

    Returns
    -------
    SVDResult
        Unpacks as `U, s, Vh`; has `.error`, `.converged`, `.n_passes` and `.seed`.

    Notes
    -----
    q iterations take 2q + 2 products with a dense A and two more with a sparse one, in
    O((m + n) rank) memory. With p extra columns and no iteration, the range found has expected
    Frobenius error at most sqrt(1 + rank/(p - 1)) times the optimum. Unless `method`, `sketch` or
    `n_iter` is given, a problem that is cheaper to solve directly is solved directly, and a CPU
    may search a large float64 matrix in float32 before a last pass in float64.

    Examples
    --------
    >>> A = np.diag(0.5 ** np.arange(300))
    >>> U, s, Vh = gr.rsvd(A, 3, rng=0)
    >>> s.round(3)
    array([1.  , 0.5 , 0.25])
    """
    A, key = as_operator(A, stacks=True), as_key(rng, "rsvd")
    goal = Goal(rank, tol, accuracy, n_iter, oversample, method, sketch).checked(A.shape)
    budget = None if memory is None else parse_size("memory", memory)
    if isinstance(A, Dense) and A.matrix.ndim > 2:
        return stacked_svd(A, goal, budget, key)
    if budget is not None:
        raise ValueError(
            "memory is the budget of a stack; for one matrix use stream(A, memory=...)"
        )
    return svd_result(A, goal, key)


def svd_result(A: Operator, goal: Goal, key: Key) -> SVDResult:
    U, s, Vh, error, value_error = leading_svd(A, goal, key)
    converged = goal.verdict(value_error, float(error), A.dtype)
    return SVDResult(
        U=U,
        s=s,
        Vh=Vh,
        error=float(error),
        converged=converged,
        n_passes=A.passes.count,
        seed=key.seed,
    )


def leading_svd(A: Operator, goal: Goal, key: Key) -> Factors:
    A.blocks.reserve((goal.rank or 1) * sum(A.shape) * A.dtype.itemsize)
    if goal.leaves_method_open and (direct := direct_svd(A, goal)):
        return direct
    return on_tall_side(A, lambda tall: _randomized_svd(tall, goal, key))


def _randomized_svd(A: Operator, goal: Goal, key: Key) -> Factors:
    space, rank, value_error = find_subspace(A, goal, key, may_round=True)
    A.blocks.reserve(rank * sum(A.shape) * A.dtype.itemsize)
    with phase("factor"):
        V = space.vectors(rank)
        if V.dtype == A.dtype:
            Y = space.images(rank)
        else:  # found in single precision; the factors are still exact for V
            V = orthonormalize(cast(V, A.dtype))
            Y = A.image(space.scale * V)
        U, s, Vh = svd_of_product(Y, adjoint(V))
    with phase("error"):
        xp, real = A.backend.xp, real_dtype(A.dtype)
        error = space.checked_error(U, cast(s, real)[..., None] * Vh)
        error = error / nonzero_or_one(xp.hypot(norm(s, -1), error))
    return Factors(U, cast(s / space.scale, real), Vh, error, value_error)


def svd_of_projection(A: Operator, Q: Array, B: Array, probes: Probes, key: Key) -> SVDResult:
    """The result for an approximation Q @ B of probes.scale * A, with orthonormal columns Q."""
    V, s, Uh = svd_of_product(adjoint(B), adjoint(Q))
    (U, Vh), s = fix_signs(adjoint(Uh), adjoint(V)), cast(s, real_dtype(A.dtype))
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
