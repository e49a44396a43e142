"""Least squares by sketch and precondition."""

import math
from typing import Any, Literal

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import epsilon, norm
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.errors import warn_unconverged
from gpurandla.linalg.precondition import RANK_CUTOFF
from gpurandla.operators import as_operator, public, scheduled
from gpurandla.results.solutions import Solution
from gpurandla.sketches import SKETCHES, Sketch, SketchName
from gpurandla.solve.embedding import Embedding, draw_sketch, embed
from gpurandla.solve.preconditioned import Tall, Wide
from gpurandla.solve.refinement import Fit, Target, refine
from gpurandla.solve.scaling import column_scaling, steps_worth_trying
from gpurandla.solve.system import System, as_system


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
    max_iter: int | None = None,
    rng: Rng = None,
) -> Solution:
    """The x of least norm among those that minimize |A x - b|^2 + damp^2 |x|^2.

    Parameters
    ----------
    A : matrix or operator, (m, n)
        Of any shape and rank. Except on the route "lsqr", a dense square of order min(m, n)
        has to fit in memory.
    b : array, (m,) or (m, k)
    rtol : float
        Stop once |A (x - x*)| is about rtol |b|. By default go on to the accuracy of QR.
    method : {"precondition", "sketch_and_solve"}
        The first factors a sketch to precondition LSQR. By default the cheapest of three routes
        runs: that one, "exact", which factors A itself, or "lsqr", which only scales the columns.
        "sketch_and_solve" stops at the solution of the sketched problem, and needs m >= n.
    sketch : str
        "sparse_sign" by default.
    eps : float
        "sketch_and_solve" aims at a residual within 1 + eps times the least.
    max_iter : int
        The most steps of LSQR: by default 500, or what the route "lsqr" is sure to need.

    Returns
    -------
    Solution
        `.x`, `.residual_norm`, `.n_iter`, `.converged`, `.history`, `.rank` and `.route`.

    Notes
    -----
    One pass to sketch, then some 30 to 60 whatever the condition number. LSQR starts from the
    sketched solution and is restarted from the true residual, which makes it backward stable
    (SPIR: Epperly, Meier and Nakatsukasa). The rank is judged with columns of equal length.
    The norm is least if a gap parts the singular values that count from those that do not.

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
    max_iter = None if max_iter is None else checks.integer("max_iter", max_iter)
    if (quick := method == "sketch_and_solve") and A.shape[0] < A.shape[1]:
        raise ValueError(f"method='sketch_and_solve' needs m >= n, but A has shape {A.shape}")
    system = as_system(A, b, split_complex=True)
    S = draw_sketch(A if A.shape[0] >= A.shape[1] else A.T, method, sketch, eps, key)
    slack = math.sqrt(eps * (2 + eps)) / (1 + eps) * quick
    target = Target(rtol, slack, 0 if quick else max_iter)
    fit, route = least_squares(system, damp, target, S, method is None and sketch is None, key)
    if not fit.converged:
        advice = "rounding allows no better; raise `rtol` or `damp`, or use double precision"
        if fit.exhausted:
            advice = "use method='precondition'" if quick else "raise `max_iter`"
        warn_unconverged(
            f"the residual is not yet the least possible after {fit.n_iter} steps; {advice}"
        )
    return system.solution(*fit[:5], key, rank=fit.rank, route=method or route)


def least_squares(
    system: System, damp: float, target: Target, S: Sketch | None, is_open: bool, key: Key
) -> tuple[Fit, str]:
    """The solution and its route. If the method `is_open`, the sketch S may go unused."""
    A, b = system.A, system.b
    form, tall = (Tall, A) if A.shape[0] >= A.shape[1] else (Wide, A.T)
    steps = steps_worth_trying(tall, (S or tall).shape[0]) if is_open else 0
    # Solving takes about twice the steps that finding the condition number does.
    steps = min(steps, (target.max_iter or 3 * steps) // 3)
    scaling = column_scaling(tall, damp, steps, key) if steps else None
    # A run that costs three times the route by a sketch gives way to that route.
    if scaling and (fit := refine(form(A, b, damp, scaling), target, 12 * steps)).converged:
        return fit, "lsqr"
    embedding = embed(tall, S, damp, key, equilibrate=True)
    fit = refine(form(A, b, damp, embedding), target)
    is_doubtful = form is Wide and not (damp or target.rtol) and _rows_may_swamp(embedding, fit, b)
    if is_doubtful or not (fit.converged or fit.exhausted):
        plain = refine(form(A, b, damp, embed(tall, S, damp, key, equilibrate=False)), target)
        if not (plain.converged or plain.exhausted):
            # Directions just above the cutoff can bring more rounding error than they gain.
            coarse = embed(tall, S, damp, key, equilibrate=False, cutoff=4 * RANK_CUTOFF)
            plain = max(plain, refine(form(A, b, damp, coarse), target), key=lambda x: x.converged)
        # Only the plain fit is backward stable in the caller's norm, so it wins a doubtful tie.
        is_closer = plain.residual_norm < (1.001 if is_doubtful else 0.999) * fit.residual_norm
        fit = plain if (plain.converged, is_closer) > (fit.converged, False) else fit
    return fit, "precondition" if S else "exact"


def _rows_may_swamp(embedding: Embedding, fit: Fit, b: Array) -> bool:
    """Whether rounding in the long rows of a wide A may outweigh the gain from the short ones.

    It cannot if the residual is itself no more than rounding error.
    """
    lengths = to_host(embedding.preconditioner.lengths)
    if lengths.max() <= 100 * lengths.min():
        return False
    size = float(np.linalg.norm(lengths)) * float(norm(fit.x)) + float(norm(b))
    return fit.residual_norm > RANK_CUTOFF * epsilon(embedding.SA.dtype) * size
