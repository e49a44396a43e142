"""Results of the solvers."""

from typing import Any

from numpy.typing import NDArray

from gpurandla.backends import Array
from gpurandla.results.base import Result, result


@result
class Solution(Result):
    """`residual_norm` is |b - A x|, recomputed from x; the Frobenius norm for several columns.

    `history` holds the residual norms that the solver saw on its way, on the host, and
    ends with `residual_norm`. `rank` is set by `lstsq` alone, and `route` says which method ran.

    `converged` means that the true residual of x meets `rtol`. For `lstsq` it means that x solves
    a problem within rounding of the given one, or is as near to that as `rtol` or `eps` asks.
    """

    x: Array
    residual_norm: float
    n_iter: int
    converged: bool
    history: NDArray[Any]
    rank: int | None = None
    route: str | None = None
