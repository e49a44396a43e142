"""Randomized Kaczmarz methods."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import conj, double, finite_scale, nonzero_or_one, norm
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.backends.sampling import gaussian
from gpurandla.errors import warn_unconverged
from gpurandla.operators import Operator, as_operator, entries_of, public
from gpurandla.results.solutions import Solution
from gpurandla.sketches import SKETCHES, SketchName
from gpurandla.solve.projections import RowProjector, SketchProjector
from gpurandla.solve.system import System, as_system, checked_rtol
from gpurandla.tracing import phase

_LARGEST_BLOCK = 1024
_ROWS_IN_TURN = 64  # single-row steps that share one triangular solve
_ROWS_BETWEEN_CHECKS = 512


@public
def kaczmarz(
    A: Any,
    b: Any,
    *,
    block_size: int | None = None,
    rtol: float | None = None,
    max_iter: int | None = None,
    x0: Any = None,
    method: Literal["block", "extended"] = "block",
    sketch: SketchName | None = None,
    callback: Callable[[Array], Any] | None = None,
    rng: Rng = None,
) -> Solution:
    """Solve A x = b by projecting onto random blocks of equations.

    Parameters
    ----------
    A : matrix, (m, n)
        With `sketch`, also a matrix-free operator.
    b : array, (m,) or (m, k)
    block_size : int
        Rows in a step, drawn in proportion to their squared norms; 1 is the classical method.
        By default a few more than n, up to 1024.
    rtol : float
        Stop once |b - A x| <= rtol |b| in every column: 1e-8 by default, 1e-5 in single precision.
        The extended method also stops once |A^H r| <= rtol |A|_F |r| for that residual r.
    max_iter : int
        The most steps to take. By default, stop when the residual has ceased to fall.
    x0 : array
        The start. The answer is the solution nearest to it; from zero, the one of least norm.
    method : {"block", "extended"}
        "block" needs a consistent system. "extended" also projects b onto the range of A, by
        blocks of columns, and reaches the least-squares solution (Zouzias and Freris).
    sketch : str
        Project onto S A x = S b for a new sketch each step, at one pass over A a step.
    callback : callable
        Called with x after each step.

    Returns
    -------
    Solution
        `.x`, `.residual_norm`, `.n_iter`, `.converged` and `.history`.

    Notes
    -----
    One pass finds the row norms, and one more confirms convergence; steps read only their rows.
    Each single-row step shrinks E|x - x*|^2 by a factor 1 - sigma_min^2 / |A|_F^2 or better, and a
    block does at least as well. For ill-conditioned systems prefer `lstsq`.

    Examples
    --------
    >>> A = np.random.default_rng(0).normal(size=(2000, 3))
    >>> gr.kaczmarz(A, A @ [1.0, 2.0, 3.0], rng=0).x.round(6)
    array([1., 2., 3.])
    """
    A, key = as_operator(A), as_key(rng, "kaczmarz")
    checks.choice("method", method, ("block", "extended"))
    checks.choice("sketch", sketch, (None, *SKETCHES))
    if block_size is None:
        block_size = min(A.shape[1] + A.shape[1] // 8 + 16, _LARGEST_BLOCK)
    block_size = checks.integer("block_size", block_size)
    if max_iter is not None:
        checks.integer("max_iter", max_iter, 0)
    rtol, system = checked_rtol(rtol, A.dtype), as_system(A, b)
    state = _Iteration(system, system.start(x0), block_size, method == "extended", sketch, key)
    return _run(state, rtol, max_iter, callback, key)


class _Iteration:
    """x, and for the extended method conj(z), where z tends to the part of b out of reach."""

    def __init__(
        self, system: System, x0: Array, size: int, extended: bool, sketch: str | None, key: Key
    ) -> None:
        self.system, self.A, self.b = system, system.A, double(system.b)
        self.single_rows = size == 1 and sketch is None and not extended
        self.rows = _projector(self.A, size, sketch, key.child("rows"))
        self.columns = (
            _projector(self.A.T, size, sketch, key.child("columns")) if extended else None
        )
        self.size = _frobenius_norm(self.A, self.rows, key)
        self.x, self.z = double(x0), conj(self.b)
        self.goal = norm(self.b, 0)
        # Where b is zero, progress is measured from the start instead.
        if float(self.goal.min()) == 0:
            self.goal = self.A.backend.xp.where(self.goal > 0, self.goal, self.residual(self.x)[1])
        self.goal = nonzero_or_one(self.goal)

    def residual(self, x: Array) -> tuple[Array, Array]:
        r = self.b - self.A.matmat(x)
        return r, norm(r, 0)

    def step(self, batch: int) -> None:
        if self.columns is None:
            self.x = self.rows.step(self.x, lambda rows: self.b[rows], batch)
            return
        zeros = self.A.backend.xp.zeros((self.A.shape[1], 1))
        self.z = self.columns.step(self.z, lambda columns: zeros[columns], batch)
        self.x = self.rows.step(self.x, lambda rows: self.b[rows] - conj(self.z[rows]), batch)

    def estimates(self) -> Array:
        """Of the residual norm and of `distance`, on the host, from the rows of the last step."""
        xp, sizes = self.A.backend.xp, self.rows.residual_norms()
        total = norm(sizes)
        if self.columns is not None:
            total = xp.hypot(total, norm(self.z))
            sizes = sizes + self.columns.residual_norms() / self.size
        return to_host(xp.stack([total, (sizes / self.goal).max()]))

    def distance(self) -> tuple[float, float]:
        """The true residual norm, and the smallest `rtol` that x meets."""
        r, sizes = self.residual(self.x)
        relative, xp = sizes / self.goal, self.A.backend.xp
        if self.columns is not None:
            slopes = norm(self.A.rmatmat(r / nonzero_or_one(sizes)), 0) / self.size
            relative = xp.minimum(relative, slopes)
        size, worst = to_host(xp.stack([norm(sizes), relative.max()]))
        return float(size), float(worst)


def _projector(A: Operator, size: int, sketch: str | None, key: Key) -> Any:
    if sketch is None:
        return RowProjector(A, entries_of(A).norms(axis=1), size, key)
    return SketchProjector(A, sketch, size, key)


def _frobenius_norm(A: Operator, rows: Any, key: Key) -> float:
    if isinstance(rows, RowProjector):
        return float(rows.total) or 1.0
    Y = A.matmat(gaussian(A.backend, key.child("norm"), (A.shape[1], 16), A.dtype))
    finite_scale(Y, A.name)
    return float(norm(Y)) / 4 or 1.0


def _stalled(gaps: list[float], rows_used: int, n: int) -> bool:
    """Whether the later half of a long enough run is no better than the quarter before it."""
    count = len(gaps)
    if count < 16 or count % 4 or rows_used < 40 * n:
        return False
    return bool(np.median(gaps[count // 2 :]) > 0.98 * np.median(gaps[count // 4 : count // 2]))


def _run(state: _Iteration, rtol: float, max_iter: int | None, callback: Any, key: Key) -> Solution:
    system, (m, n) = state.system, state.A.shape
    size, history, gaps = state.rows.size, [], []
    n_iter, confirm_below, stalled, truth = 0, rtol, False, None
    while n_iter != max_iter and not stalled:
        steps = max(1, min(_ROWS_BETWEEN_CHECKS, 2 * n + 32) // size)
        last = n_iter + steps if max_iter is None else min(n_iter + steps, max_iter)
        with phase("project"):
            while n_iter < last:
                batch = (
                    min(_ROWS_IN_TURN, last - n_iter) if state.single_rows and not callback else 1
                )
                state.step(batch)
                n_iter, truth = n_iter + batch, None
                if callback:
                    callback(system.unscaled(state.x))
        residual, gap = state.estimates()
        history.append(residual)
        gaps.append(gap)
        stalled = max_iter is None and _stalled(gaps, n_iter * size, min(m, n))
        if gap <= confirm_below or (size == m and state.columns is None):
            with phase("residual"):
                truth = state.distance()
            if truth[1] <= rtol:
                break
            confirm_below = gap / 2
    residual, distance = truth or state.distance()
    if distance > rtol:
        advice = "raise `max_iter` or `block_size`"
        if stalled:
            other = "`lstsq`" if state.columns else "method='extended' or `lstsq`"
            cause = (
                "too ill-conditioned" if state.columns else "inconsistent or too ill-conditioned"
            )
            advice = f"the residual has stopped falling, so the system is {cause}; use {other}"
        warn_unconverged(f"reached {distance:.1e}, not rtol={rtol:g}, in {n_iter} steps: {advice}")
    return system.solution(state.x, residual, n_iter, distance <= rtol, history, key)
