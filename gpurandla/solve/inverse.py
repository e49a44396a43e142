"""The inverse of a matrix, by sketch-and-project and Newton-Schulz."""

import math
from typing import Any

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, double, finite_scale, norm
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.backends.sampling import permutation
from gpurandla.errors import warn_unconverged
from gpurandla.linalg.precondition import preconditioner
from gpurandla.operators import as_array, as_operator, public
from gpurandla.results.solutions import Solution
from gpurandla.solve.system import checked_rtol
from gpurandla.tracing import phase

_HANDOVER = 0.9  # Newton-Schulz converges once |I - A B| is below 1
_SLOW = 0.9  # a projection that leaves more of the residual than this doubles the block


@public
def inv(
    A: Any, *, rtol: float | None = None, x0: Any = None, max_iter: int = 200, rng: Rng = None
) -> Solution:
    """The inverse B of a square matrix, from any start.

    Parameters
    ----------
    A : matrix or operator, (n, n)
        It is made dense, as its inverse is.
    rtol : float
        Stop once |I - A B|_F <= rtol |I|_F: 1e-8 by default, 1e-5 in single precision.
    x0 : array, (n, n)
        A start, such as the inverse of a nearby matrix. That is where this beats LU: from a good
        start it takes only a few products.

    Returns
    -------
    Solution
        `.x` is the inverse. A matrix that is singular to working precision raises
        `numpy.linalg.LinAlgError`.

    Notes
    -----
    Each step solves A^H A B = A^H exactly for a random block of the rows of B, which converges
    linearly (Gower and Richtarik); the block doubles when progress is slow. Once |I - A B|_F < 1,
    B <- B (2I - A B) converges quadratically.

    Examples
    --------
    >>> gr.inv([[2.0, 0.0], [0.0, 4.0]], rng=0).x.round(6) + 0
    array([[0.5 , 0.  ],
           [0.  , 0.25]])
    """
    given, key = as_operator(A), as_key(rng, "inv")
    n, xp, dtype = checks.square("A", given.shape), given.backend.xp, given.dtype
    rtol, max_iter = checked_rtol(rtol, dtype), checks.integer("max_iter", max_iter)
    scale = finite_scale(A := given.toarray(), "A")
    A, identity = scale * A, xp.eye(n, dtype=dtype)
    B = 0 * identity if x0 is None else as_array(x0, "x0", given.backend) / scale
    if B.shape != A.shape or not np.can_cast(B.dtype, dtype, "same_kind"):
        raise ValueError(f"x0 must be like A, {A.shape} {dtype}; got {B.shape} {B.dtype}")
    B, block, history = cast(B, dtype), max(n // 2, min(n, 32)), [math.inf]
    while True:
        R = identity - A @ B
        size, before, n_iter = float(norm(R)), history[-1], len(history) - 1
        history.append(size)
        stalled = (before < _HANDOVER or block > 2 * n) and not size < 0.95 * before
        if size <= rtol * n**0.5 or stalled or n_iter == max_iter:
            break
        if size < _HANDOVER:
            with phase("newton_schulz"):
                B += B @ R
        else:
            block *= 2 if size > _SLOW * before else 1
            _project(A, B, R, block, key.child("step", n_iter))
    converged = size <= rtol * n**0.5
    if not converged:
        advice = (
            "A is too ill-conditioned for less; raise `rtol`" if stalled else "raise `max_iter`"
        )
        warn_unconverged(f"reached {size / n**0.5:.1e}, not rtol={rtol:g}: {advice}")
    return Solution(
        x=scale * B,
        residual_norm=size,
        n_iter=n_iter,
        converged=converged,
        history=np.array(history[1:]),
        seed=key.seed,
    )


def _project(A: Array, B: Array, R: Array, block: int, key: Key) -> None:
    """B <- B + S (A S)^+ R, for an S that picks columns."""
    with phase("project"):
        chosen = permutation(as_operator(A).backend, key, len(A))[:block]
        N = preconditioner(AS := A[:, chosen], "A").N
        if N.shape[1] < len(chosen):
            raise np.linalg.LinAlgError(
                f"A is singular to working precision: {len(chosen)} of its columns have rank "
                f"{N.shape[1]}; `lstsq` gives the solution of least norm"
            )
        B[chosen] += cast(N @ (adjoint(double(AS) @ N) @ R), B.dtype)
