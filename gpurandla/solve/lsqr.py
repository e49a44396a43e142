"""LSQR (Paige and Saunders), on each column of a block at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import nonzero_or_one, norm
from gpurandla.linalg.checkpoints import Checkpoints
from gpurandla.tracing import phase


class Sweep(NamedTuple):
    """A block u with M^H u and its column norms. Only the operator looks inside u."""

    u: Any
    back: Array
    norms: Array


def lsqr(
    sweep: Callable[[Array, Any, Array], Sweep],
    residual: Sweep,
    target: Array,
    max_iter: int,
    history: list[float],
) -> tuple[Array, int]:
    """The y that minimizes |r - M y|, until each |M^H (r - M y)| is within `target`.

    sweep(v, u, c) forms M v + c u and its product with M^H, which can share one pass over M.
    """
    xp, checks = backend_of(target).xp, Checkpoints(history)
    u, back, beta = residual
    v = back / nonzero_or_one(beta)
    alpha = norm(v, 0)
    w = v = v / nonzero_or_one(alpha)
    y, phi_bar, rho_bar, step = 0 * v, beta, alpha, 0
    with phase("lsqr"):
        for step in range(1, max_iter + 1):
            u, back, beta = sweep(v, u, -alpha / nonzero_or_one(beta))
            v = back / nonzero_or_one(beta) - beta * v
            alpha = norm(v, 0)
            v = v / nonzero_or_one(alpha)
            rho = nonzero_or_one(xp.hypot(rho_bar, beta))
            cosine, sine = rho_bar / rho, beta / rho
            y = y + (cosine * phi_bar / rho) * w
            w = v - (sine * alpha / rho) * w
            phi_bar, rho_bar = sine * phi_bar, -cosine * alpha
            if checks.is_due(step):
                excess = (phi_bar * abs(rho_bar) / nonzero_or_one(target)).max()
                if checks.reached(step, norm(phi_bar), excess):
                    break
    return y, step
