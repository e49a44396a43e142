"""The trace of a matrix that offers only products."""

from typing import Any, Literal, TypeAlias

from gpurandla import checks
from gpurandla.backends import Array
from gpurandla.backends.arrays import cast, double, finite_scale
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.estimate.hutchinson import PROBES, Hutchinson, HutchPlusPlus, probe_blocks
from gpurandla.estimate.sequential import Budget, Estimator, Reading
from gpurandla.estimate.xtrace import XTrace
from gpurandla.operators import Operator, as_operator, public
from gpurandla.operators.base import Transposed
from gpurandla.operators.stored import Stored
from gpurandla.results.estimates import Estimate

TraceMethod: TypeAlias = Literal["xtrace", "hutch++", "hutchinson", "exact"]
ProbeKind: TypeAlias = Literal["sign", "gaussian", "sphere"]

_LEAST_MATVECS = {None: 2, "xtrace": 2, "hutch++": 3, "hutchinson": 1, "exact": 1}
_XTRACE_LIMIT = 2048  # by default; XTrace holds two vectors for each product


@public
def trace(
    A: Any,
    n_matvecs: int | None = None,
    *,
    rtol: float | None = None,
    method: TraceMethod | None = None,
    probes: ProbeKind = "sign",
    rng: Rng = None,
) -> Estimate:
    """Estimate the trace of a square matrix or operator, with an error bar.

    Parameters
    ----------
    A : matrix or operator, (n, n)
        It need not be Hermitian, and needs no adjoint.
    n_matvecs : int
        The number of products to use (100 by default), or with `rtol` the most to use.
    rtol : float
        Double the products until the 95% interval is within this share of the value.
    method : {"xtrace", "hutch++", "hutchinson", "exact"}
        By default XTrace, or the exact trace once n products are no more than the budget.
        "exact" reads the diagonal of a stored matrix, and no other entry.
    probes : {"sign", "gaussian", "sphere"}
        For Hutchinson and Hutch++. XTrace always probes on the sphere.

    Returns
    -------
    Estimate
        `.value`, `.stderr`, `.interval(0.95)`, `.n_matvecs` and `.converged`.

    Notes
    -----
    All methods are unbiased. With m sign probes and a real symmetric A, Hutchinson's variance is
    2 (|A|_F^2 - sum A_ii^2) / m. On positive semidefinite matrices the error of the other two
    falls like 1/m or faster. Products come in blocks: XTrace makes two passes a round.

    Examples
    --------
    >>> estimate = gr.trace(np.diag(0.5 ** np.arange(300)), 80, rng=0)
    >>> round(estimate.value, 6)
    2.0
    """
    return estimate_trace(as_operator(A), n_matvecs, rtol, method, probes, as_key(rng, "trace"))


def checked_budget(
    n_matvecs: int | None, rtol: float | None, method: str | None, probes: str
) -> Budget:
    checks.choice("method", method, _LEAST_MATVECS)
    checks.choice("probes", probes, PROBES)
    return Budget(n_matvecs, rtol).checked(_LEAST_MATVECS[method])


def estimate_trace(
    A: Operator,
    n_matvecs: int | None,
    rtol: float | None,
    method: str | None,
    probes: str,
    key: Key,
) -> Estimate:
    checks.square(A.name, A.shape)
    budget = checked_budget(n_matvecs, rtol, method, probes)
    estimator: Estimator
    if method == "exact":
        estimator = _Exact(A)
    elif method == "hutchinson":
        estimator = Hutchinson(A, probes, key)
    elif method == "hutch++":
        estimator = HutchPlusPlus(A, probes, key)
    else:
        estimator = XTrace(A, key) if method else _ExactWhenCheaper(A, key)
        if rtol is not None and n_matvecs is None:
            budget = Budget(_XTRACE_LIMIT, rtol)
    return budget.run(estimator, key, method or "xtrace")


def exact_diagonal(A: Operator, check_all: bool = False) -> tuple[Array, int]:
    """The diagonal, and the products that it took. `check_all` looks for NaN elsewhere too."""
    n, xp = A.shape[0], A.backend.xp
    A = A.original if isinstance(A, Transposed) else A
    if A.entries:
        if check_all:
            A.entries.norms(axis=0)

        def part(block: Operator, start: int) -> Array:
            assert isinstance(block, Stored)
            return block.matrix.diagonal(start).copy()

        diagonal, used = A.blocks.stack(part), 0
    else:
        spans = probe_blocks(0, n)
        parts = [A.columns(xp.arange(s.start, s.stop))[s].diagonal().copy() for s in spans]
        diagonal, used = xp.concatenate(parts), n
    finite_scale(diagonal, A.name)
    return cast(diagonal, A.dtype), used


class _Exact:
    def __init__(self, A: Operator, check_all: bool = False) -> None:
        self.A, self.check_all = A, check_all

    def spend(self, budget: int) -> Reading:
        diagonal, used = exact_diagonal(self.A, self.check_all)
        return Reading(double(diagonal).sum().item(), 0.0, 0, used, route="exact")


class _ExactWhenCheaper(XTrace):
    def spend(self, budget: int) -> Reading:
        used = 2 * self.count
        if used + self.A.shape[0] > budget:
            return super().spend(budget)
        exact = _Exact(self.A, check_all=True).spend(budget)
        return exact._replace(n_matvecs=used + exact.n_matvecs)
