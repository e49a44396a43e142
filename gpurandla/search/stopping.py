"""How far each Ritz value has left to rise, judged by its residual.

A Ritz pair with residual r, a gap g above everything that the space has yet to resolve, rises by
2 r^2 / (g + sqrt(g^2 + 4 r^2)) in a problem of order two. That is r^2 / g for a wide gap, and r
inside a cluster. No test short of an exact solution is certain, since a vector that the start all
but missed leaves no trace. The margins below cover that; tests/long/survey.py checks them.
"""

import numpy as np

from gpurandla.backends.arrays import epsilon
from gpurandla.search.goal import Values
from gpurandla.search.space import SearchSpace

# What is unresolved begins at the last value of the block. That value is itself too low, by a few
# of the residuals around it at first, and by fewer with each iteration.
_EDGE_RESIDUALS = 4
# The worst of many values is not understated by chance, but the worst of a few can be.
_FEW_VALUES = 6
# A shallow space has not yet amplified what its start was short of, such as a spike over a plateau.
_SHALLOW = 8
_POWERED = 1 / 4  # the depth that power steps are worth, however many: they span nothing new

_NOISE = 8  # in units of eps times the largest value: no method resolves a value more finely


def rounding_residuals(space: SearchSpace, count: int) -> Values:
    """The residuals that rounding alone can leave."""
    s, eps = space.s, max(epsilon(space.A.dtype), space.A.noise / _NOISE)
    size = np.maximum(s[..., :count], _NOISE * eps * space.top) ** (space.power - 1)
    return np.asarray(_NOISE / 2 * eps * np.linalg.norm(s, axis=-1, keepdims=True) * size)


def value_errors(space: SearchSpace, rank: int, width: int) -> Values:
    """The relative error of each of the leading `rank` values, for blocks of `width` columns."""
    values, s = abs(space.values[..., :width]), space.s[..., :rank]
    residuals = np.maximum(space.residuals[..., :width] - rounding_residuals(space, width), 0)
    around = np.sqrt(np.mean(residuals[..., min(rank, width - 1) :] ** 2, axis=-1, keepdims=True))
    edge = values[..., -1:] + _EDGE_RESIDUALS * around / (
        1 + space.power_steps + space.krylov_steps
    )
    r, g = residuals[..., :rank], np.maximum(values[..., :rank] - edge, 0)
    rise = 2 * r**2 / np.maximum(g + np.hypot(g, 2 * r), np.finfo(float).tiny)
    if space.which != "LM":  # values may crowd at a small end, where no gap can be trusted
        rise = r
    depth = 1 + space.krylov_steps + _POWERED * (space.power_steps > 0)
    rise *= (1 + _FEW_VALUES / rank) * (1 + _SHALLOW / depth**3)
    noise = np.maximum(_NOISE * epsilon(space.A.dtype) * space.top, np.finfo(float).tiny)
    change = (values[..., :rank] + rise) ** (1 / space.power) - s
    return np.asarray(np.maximum(change - noise, 0) / np.maximum(s, noise))


def relative_residuals(
    residuals: Values, s: Values, power: int, dtype: object, top: Values | None = None
) -> Values:
    """Over their values, and no smaller than the rounding of the factors, which probes miss."""
    floor = epsilon(dtype) * (s[..., :1] if top is None else top) * s ** (power - 1)
    return np.asarray(np.hypot(residuals, floor) / np.where(s > 0, s**power, np.inf))
