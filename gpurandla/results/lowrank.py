"""Results of the low-rank methods. `error` estimates |A - approximation|_F / |A|_F."""

from typing import Any

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint
from gpurandla.results.base import Result, result


@result
class SVDResult(Result):
    """A is about (U * s) @ Vh. For a stack, `error` and `converged` have one entry a matrix."""

    U: Array
    s: Array
    Vh: Array
    error: Any
    converged: Any
    n_passes: int

    _unpacks = ("U", "s", "Vh")


@result
class RangeResult(Result):
    """A is about Q @ Q^H @ A, and the columns of Q are orthonormal."""

    Q: Array
    error: float
    converged: bool
    n_passes: int

    def _factors(self, A: Any) -> tuple[Any, ...]:
        return self.Q, adjoint(self.Q), A
