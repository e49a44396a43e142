"""Results of the solvers."""

from typing import Any

from numpy.typing import NDArray

from gpurandla.backends import Array
from gpurandla.results.base import Result, result


@result
class Solution(Result):
    """`residual_norm` is |b - A x|, recomputed from x; the Frobenius norm for several columns.

    `history` holds the residual norm that the solver saw at each of its checks, on the host, and
    ends with `residual_norm`. `rank` is set by `lstsq` alone.
    """

    x: Array
    residual_norm: float
    n_iter: int
    converged: bool
    history: NDArray[Any]
    rank: int | None = None
