"""Preconditioned conjugate gradients, on each column of a block at once."""

from collections.abc import Callable

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import nonzero_or_one, norm
from gpurandla.linalg.checkpoints import Checkpoints
from gpurandla.tracing import phase

_RESTARTS = 3


def _dots(X: Array, Y: Array) -> Array:
    return (X.T @ Y)[0] if X.shape[1] == 1 else backend_of(X).dense.column_dots(X, Y)


def cg(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    rtol: float,
    max_iter: int,
) -> tuple[Array, Array, int, list[float]]:
    """x, its true residual, the steps taken and the history, for a real semidefinite system.

    b is in float64 and of moderate size. If the recurrence claims more than the true residual
    shows, the iteration starts again from that residual.
    """
    xp = backend_of(b).xp
    x, r, target = xp.zeros_like(b), b.copy(), nonzero_or_one(rtol * norm(b, 0))
    total, history = 0, list[float]()
    for _ in range(_RESTARTS):
        if total == max_iter or bool((norm(r, 0) <= target).all()):
            break
        with phase("cg"):
            checks, p, rho = Checkpoints(history), xp.zeros_like(b), xp.ones(b.shape[1])
            for step in range(1, max_iter - total + 1):
                z = precondition(r)
                previous, rho = rho, _dots(r, z)
                p *= rho / nonzero_or_one(previous)
                p += z
                Ap = apply(p)
                length = rho / nonzero_or_one(_dots(p, Ap))
                x += length * p
                r -= length * Ap
                if checks.is_due(step):
                    sizes = xp.sqrt(_dots(r, r))
                    if checks.reached(step, norm(sizes), (sizes / (0.9 * target)).max()):
                        break
        total, r = total + step, b - apply(x)
    return x, r, total, history
