"""Pictures of what solvers give. Each function draws, and returns the verdict for the title."""

from typing import Any

import numpy as np

from gpurandla.results.host import on_host
from gpurandla.results.plots.axes import by_count, markers, numbers


def convergence(ax: Any, solution: Any) -> str:
    """How the residual fell; or where there was no fall to see, the solution itself."""
    history = numbers(solution.history)
    if len(history) > 2:
        ax.plot(np.arange(1, len(history) + 1), history, **markers(len(history)))
        by_count(ax, "check", history, "residual norm")
    else:
        x = numbers(solution.x).real
        ax.plot(x.reshape(len(x), -1)[:, :10], linewidth=1, **markers(x.size))
        by_count(ax, "index", x[:0], "x")
    return f"residual {solution.residual_norm:.3g} after {solution.n_iter} steps"


def coefficients(ax: Any, model: Any) -> str:
    """Whether a few centres carry the fit."""
    sizes = abs(numbers(model.coefficients))
    sizes = np.sort(sizes.reshape(len(sizes), -1).max(axis=1))[::-1]
    ax.plot(np.arange(1, len(sizes) + 1), sizes, **markers(len(sizes)))
    by_count(ax, "centres, largest first", sizes, "|coefficient|")
    return f"{len(sizes)} centres, error {model.error:.3g}"


def fill(ax: Any, factor: Any) -> str:
    """Where the factor's entries, and so the cost of a solve, come from."""
    counts = np.diff(on_host(factor.F).tocsr().indptr)
    ax.plot(np.arange(len(counts) + 1), np.r_[0, np.cumsum(counts)])
    by_count(ax, "nodes eliminated", counts[:0], "entries of the factor")
    return f"{counts.sum() / len(counts):.3g} entries for each node"
