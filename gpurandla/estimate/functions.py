"""Traces of functions of Hermitian matrices, by stochastic Lanczos quadrature."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpurandla import checks
from gpurandla.backends import to_host
from gpurandla.backends.arrays import double, epsilon, finite_scale, real_dtype
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.estimate.hutchinson import draw_probes, probe_blocks
from gpurandla.estimate.lanczos import Lanczos
from gpurandla.estimate.sequential import Budget, Reading, mean_of
from gpurandla.estimate.trace import exact_diagonal
from gpurandla.linalg.hermitian import require_hermitian
from gpurandla.operators import Operator, as_operator, public
from gpurandla.operators.composite import Product, diagonal_operator
from gpurandla.results.estimates import Estimate

_Function = Callable[[NDArray[Any]], Any]
_PROBES, _PILOT_PROBES, _MAX_STEPS = 128, 8, 512
_SMALL = 400  # an order up to which all eigenvalues cost less than the default probes


@public
def trace_function(
    A: Any,
    f: _Function,
    n_matvecs: int | None = None,
    *,
    rtol: float | None = None,
    n_steps: int | None = None,
    method: Literal["lanczos", "exact"] | None = None,
    rng: Rng = None,
) -> Estimate:
    """Estimate tr f(A) for a Hermitian matrix or operator.

    Parameters
    ----------
    f : callable
        Maps a NumPy array of eigenvalues to their images, such as `np.exp`.
    n_matvecs, rtol
        As in `trace`. By default, 128 probes of as many steps as they need.
    n_steps : int
        Lanczos steps for each probe. By default they double, up to 512, until truncation is small
        beside the random error.
    method : {"lanczos", "exact"}
        By default exact up to order 400.

    Returns
    -------
    Estimate
        `.bias` is the error left by truncation, extrapolated from a quarter, a half and all of the
        steps, and `.interval()` is wider by it.

    Notes
    -----
    After Ubaru, Chen and Saad. The small tridiagonal eigenproblems, and f, run on the host.

    Examples
    --------
    >>> round(gr.trace_function(4 * np.eye(1000), np.sqrt, rng=0).value, 6)
    2000.0
    """
    A, key = as_operator(A), as_key(rng, "trace_function")
    if not callable(f):
        raise TypeError(f"f must be a function of an array of eigenvalues, got {f!r}")
    noise = 100 * epsilon(A.dtype)

    def checked(x: NDArray[Any]) -> Any:
        x = np.where((x < 0) & (x > -noise * abs(x).max()), 0, x)  # keeps a null space real
        y = np.asarray(f(x))
        if y.shape != x.shape or not np.isfinite(y).all():
            raise ValueError(
                f"f must give one finite value for each eigenvalue, from {x.min():g} to {x.max():g}"
            )
        return y

    return _estimate(A, checked, Budget(n_matvecs, rtol), n_steps, method, key)


@public
def logdet(
    A: Any,
    n_matvecs: int | None = None,
    *,
    rtol: float | None = None,
    n_steps: int | None = None,
    method: Literal["lanczos", "exact"] | None = None,
    rng: Rng = None,
) -> Estimate:
    """Estimate the logarithm of the determinant of a positive definite matrix or operator.

    This is `trace_function` for the logarithm. A stored matrix is first scaled to a unit diagonal,
    which usually shortens the Lanczos runs, and the scale is added back exactly.

    Examples
    --------
    >>> round(gr.logdet(2 * np.eye(1000), rng=0).value, 3)
    693.147
    """
    A, key, offset = as_operator(A), as_key(rng, "logdet"), 0.0
    checks.square("A", A.shape)

    def log(x: Any) -> Any:
        if not float(x.min()) > 0:
            raise ValueError("A must be positive definite, but has an eigenvalue of zero or below")
        return A.backend.xp.log(x) if not isinstance(x, np.ndarray) else np.log(x)

    if A.entries:
        diagonal = double(exact_diagonal(A)[0]).real
        offset = float(log(diagonal).sum())
        D = diagonal_operator((diagonal**-0.5).astype(real_dtype(A.dtype)))
        A = Product(D, Product(A, D))
    return _estimate(A, log, Budget(n_matvecs, rtol), n_steps, method, key, offset)


def _estimate(
    A: Operator,
    f: _Function,
    budget: Budget,
    n_steps: int | None,
    method: str | None,
    key: Key,
    offset: float = 0.0,
) -> Estimate:
    n = checks.square("A", A.shape)
    checks.choice("method", method, (None, "lanczos", "exact"))
    budget.checked(least=2 if n_steps is None else checks.integer("n_steps", n_steps))
    cheap = n <= min(_SMALL, budget.n_matvecs or n) and n_steps is None
    if method == "exact" or (method is None and cheap):
        return Budget(None, None).run(_AllEigenvalues(A, f, offset), key)
    quadrature = _Quadrature(A, f, offset, key)
    steps = quadrature.calibrate(budget, n_steps)
    return budget.run(quadrature, key, default=_PROBES * steps, unit=steps)


@dataclasses.dataclass
class _AllEigenvalues:
    A: Operator
    f: _Function
    offset: float

    def spend(self, budget: int) -> Reading:
        scale = finite_scale(B := self.A.toarray(), self.A.name)
        require_hermitian(B := scale * B, self.A.name)
        values = to_host(self.A.backend.dense.eigvalsh(double(B))) / scale
        return Reading(self.offset + self.f(values).sum(), 0.0, 0, len(values))


class _Quadrature:
    def __init__(self, A: Operator, f: _Function, offset: float, key: Key) -> None:
        self.A, self.f, self.offset, self.key = A, f, offset, key
        self.samples: NDArray[Any] = np.empty(0)
        self.steps, self.bias = 0, 0.0

    def _start(self, probes: slice) -> Lanczos:
        return Lanczos(self.A, draw_probes(self.A, "sign", self.key, probes))

    def calibrate(self, budget: Budget, n_steps: int | None) -> int:
        """Choose the steps, and measure their truncation error, on the first few probes."""
        allowed = budget.n_matvecs or math.inf
        most = n_steps or int(
            min(_MAX_STEPS, max(2, allowed // 10 if budget.n_matvecs else math.inf))
        )
        pilot = self._start(slice(0, int(min(_PILOT_PROBES * most, allowed) // most)))
        while True:
            self.steps = n_steps or min(max(2 * self.steps, 8), most)
            pilot.advance(self.steps)
            counts = [max(1, self.steps // 4), max(1, self.steps // 2), self.steps]
            quarter, half, self.samples = pilot.quadrature(self.f, counts)
            self.bias = _truncation(
                abs(np.mean(half - quarter)), abs(np.mean(self.samples - half)), self.steps
            )
            value, spread = abs(self.offset + self.samples.mean()), self.samples.std()
            probes = min(_PROBES, allowed / self.steps)
            enough = spread / probes**0.5 if budget.rtol is None else budget.rtol * value
            if self.bias <= max(enough / 4, 1e-7 * value) or self.steps == most:
                return self.steps

    def spend(self, budget: int) -> Reading:
        for span in probe_blocks(len(self.samples), budget // self.steps):
            run = self._start(span)
            run.advance(self.steps)
            self.samples = np.append(self.samples, run.quadrature(self.f, [self.steps]))
        reading = mean_of(self.samples, self.steps * len(self.samples), self.offset)
        rounding = 8 * epsilon(self.A.dtype) * (abs(reading.value) + abs(self.offset))
        return reading._replace(bias=float(self.bias + rounding))


def _truncation(earlier: float, later: float, steps: int) -> float:
    """What further doublings would still change, given the changes of the last two."""
    if steps == 1:
        return math.inf
    rate = min(later / earlier, 0.9) if earlier else 0.9
    return later * max(1.0, 1.5 * rate / (1 - rate))
