"""The Nystrom approximation of a positive semidefinite matrix."""

from typing import Any

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import cast, epsilon, real_dtype
from gpurandla.backends.keys import Rng, as_key
from gpurandla.linalg.hermitian import tolerance
from gpurandla.linalg.orthonormalize import factor
from gpurandla.lowrank.eigh import eigenpairs
from gpurandla.operators import as_operator, public, scheduled
from gpurandla.results.lowrank import EighResult
from gpurandla.search.hermitian import HermitianSubspace
from gpurandla.search.ranges import Goal


@public
@scheduled
def nystrom(
    A: Any,
    rank: int,
    *,
    accuracy: float = 1e-2,
    n_iter: int | None = None,
    oversample: int = 10,
    method: str | None = None,
    sketch: str | None = None,
    rng: Rng = None,
) -> EighResult:
    """The leading eigenpairs of (A V)(V^H A V)^+ (A V)^H, for a positive semidefinite A.

    V is the space that `reigh` would use, with the same arguments and passes. The result is
    semidefinite, lies below A, and is worth about one more iteration. A negative eigenvalue large
    enough to show in that space is an error.

    Notes
    -----
    A shift at rounding level keeps the core invertible, and is taken off again (Li, Linderman,
    Szlam, Stanton, Kluger and Tygert). For a single pass, use `StreamingEigh`.

    Examples
    --------
    >>> gr.nystrom(np.ones((200, 200)), 2, rng=0).eigenvalues.round(6)
    array([200.,   0.])
    """
    A, key = as_operator(A), as_key(rng, "nystrom")
    goal = Goal(rank, None, accuracy, n_iter, oversample, method, sketch)
    return eigenpairs(A, goal, key, _nystrom, lambda values: _semidefinite(values, A.dtype))


def _semidefinite(values: Array, dtype: Any) -> Array:
    xp = backend_of(values).xp
    lowest, size = to_host(xp.stack([values.min(), abs(values[0])]))
    if lowest < -tolerance(dtype) * size:
        raise ValueError(
            f"A must be positive semidefinite, but has an eigenvalue of {lowest / size:.2g} times "
            "its norm or below; use `reigh`"
        )
    return xp.maximum(values, 0)


def _nystrom(space: HermitianSubspace, rank: int) -> tuple[Array, Array]:
    xp, dtype, width = space.xp, space.A.dtype, min(2 * rank + 10, space.dimension)
    _semidefinite(space.values, dtype)
    values = space.values[:width]
    shift = xp.maximum(8 * epsilon(dtype) * values[0] - 2 * xp.minimum(values.min(), 0), 1e-30)
    real = real_dtype(dtype)
    Y = space.powered(slice(width)) + cast(shift, real) * space.vectors(width)
    Q, R = factor(Y * cast((values + shift) ** -0.5, real))
    W, s, _ = space.dense.svd(R)
    return xp.maximum(s[:rank] ** 2 - shift, 0) * (values[0] > 0), Q.times(W[:, :rank])
