"""Least squares by sketch and precondition."""

import math
from typing import Any, Literal

from gpurandla import checks
from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import cast, double, epsilon, norm
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.errors import warn_unconverged
from gpurandla.operators import Operator, Sparse, as_operator, entries_of, public, scheduled
from gpurandla.results.solutions import Solution
from gpurandla.sketches import SKETCHES, Sketch, SketchName
from gpurandla.solve.lsqr import Sweep, lsqr
from gpurandla.solve.preconditioned import Tall, Wide
from gpurandla.solve.system import as_system

_MAX_ROUNDS = 8


@public
@scheduled
def lstsq(
    A: Any,
    b: Any,
    *,
    damp: float = 0.0,
    rtol: float | None = None,
    method: Literal["precondition", "sketch_and_solve"] | None = None,
    sketch: SketchName | None = None,
    eps: float = 0.1,
    max_iter: int = 500,
    rng: Rng = None,
) -> Solution:
    """The x of least norm among those that minimize |A x - b|^2 + damp^2 |x|^2.

    Parameters
    ----------
    A : matrix or operator, (m, n)
        Of any shape and rank. A dense square of order min(m, n) has to fit in memory.
    b : array, (m,) or (m, k)
    rtol : float
        Stop once |A (x - x*)| is about rtol |b|. By default go on to the accuracy of QR.
    method : {"precondition", "sketch_and_solve"}
        The default factors a sketch to precondition LSQR, or A itself if that is as small.
        "sketch_and_solve" stops at the solution of the sketched problem, and needs m >= n.
    sketch : str
        "sparse_sign" by default.
    eps : float
        "sketch_and_solve" aims at a residual within 1 + eps times the least.

    Returns
    -------
    Solution
        `.x`, `.residual_norm`, `.n_iter`, `.converged`, `.history` and `.rank`.

    Notes
    -----
    One pass to sketch, then some 30 to 60 whatever the condition number. LSQR starts from the
    sketched solution and is restarted from the true residual, which makes it backward stable
    (SPIR: Epperly, Meier and Nakatsukasa). The rank is judged with columns of equal length.

    Examples
    --------
    >>> solution = gr.lstsq(np.ones((50, 2)), np.full(50, 2.0), rng=0)
    >>> solution.x.round(6), solution.rank
    (array([1., 1.]), 1)
    """
    A, key = as_operator(A), as_key(rng, "lstsq")
    damp, eps = checks.number("damp", damp, zero=True), checks.number("eps", eps)
    rtol = 0.0 if rtol is None else checks.number("rtol", rtol, below=1, zero=True)
    checks.choice("method", method, (None, "precondition", "sketch_and_solve"))
    checks.choice("sketch", sketch, (None, *SKETCHES))
    max_iter, quick = checks.integer("max_iter", max_iter), method == "sketch_and_solve"
    if quick and A.shape[0] < A.shape[1]:
        raise ValueError(f"method='sketch_and_solve' needs m >= n, but A has shape {A.shape}")
    system = as_system(A, b, split_complex=True)
    S = _draw_sketch(A, method, sketch, eps, key)
    problem = (Tall if A.shape[0] >= A.shape[1] else Wide)(A, system.b, damp, S, key)
    history: list[float] = []
    if problem.rank == 0:
        x, residual_norm = (
            problem.start[: A.shape[1]],
            entries_of(as_operator(system.b)).frobenius_norm(),
        )
        n_iter, converged = 0, True
    else:
        slack = math.sqrt(eps * (2 + eps)) / (1 + eps) if quick else 0.0
        x, residual, n_iter, converged = _refine(
            problem, rtol, slack, max_iter * (not quick), history
        )
        x, residual_norm = problem.solution(x, residual)
    if not converged:
        advice = (
            "use method='precondition'" if quick else "raise `max_iter`, or use another `sketch`"
        )
        warn_unconverged(
            f"the residual is not yet the least possible after {n_iter} steps; {advice}"
        )
    return system.solution(x, residual_norm, n_iter, converged, history, key, rank=problem.rank)


def _draw_sketch(
    A: Operator, method: str | None, name: str | None, eps: float, key: Key
) -> Sketch | None:
    """A larger sketch costs more to factor, and saves passes: LSQR gains sqrt(n / d) in each."""
    m, n = max(A.shape), min(A.shape)
    entries = A.matrix.nnz if isinstance(A, Sparse) else m * n
    ratio = 4 if name in ("gaussian", "rademacher") else min(max(150 * entries / n**3, 4), 20)
    d = math.ceil(ratio * n) + 64
    if method == "sketch_and_solve":
        d = math.ceil(n + (n + 20) / eps)
    elif method is None and name is None and A.blocks.in_memory and m <= max(d, 1000):
        return None
    return SKETCHES[name or "sparse_sign"](max(min(d, m), 2 * n + 16), m, rng=key)


def _refine(
    problem: Tall | Wide, rtol: float, slack: float, max_iter: int, history: list[float]
) -> tuple[Array, Sweep, int, bool]:
    """Rounds of LSQR, each from the true residual. The gradient there is about |A (x - x*)|."""
    dtype, xp = problem.A.dtype, problem.A.backend.xp
    x, n_iter, last_size = problem.start, 0, xp.zeros(1)
    for rounds in range(_MAX_ROUNDS + 1):
        residual = problem.residual(x := double(cast(x, dtype)))
        size, noise = problem.rounding(x, residual)
        gradient = norm(residual.back, 0)
        wanted = xp.maximum(rtol * problem.size, slack * residual.norms)
        stable, noisy = (
            xp.maximum(wanted, epsilon(dtype) * level) for level in (size / 4, 4 * noise)
        )
        # A round leaves errors in proportion to the x that it started from, so x must have settled.
        done, small, settled = to_host(
            xp.stack(
                [
                    (gradient <= stable).all(),
                    (gradient <= noisy).all(),
                    (last_size <= 2 * size).all(),
                ]
            )
        )
        if (
            done
            or (small and settled and rounds > 1)
            or n_iter == max_iter
            or rounds == _MAX_ROUNDS
        ):
            break
        target = stable if rounds else xp.maximum(wanted, epsilon(dtype) * noise)
        y, steps = lsqr(problem.sweep, residual, target / 2, max_iter - n_iter, history)
        x, n_iter, last_size = problem.corrected(x, y), n_iter + steps, size
    return x, residual, n_iter, bool(small)
