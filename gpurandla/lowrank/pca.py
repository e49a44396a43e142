"""Principal component analysis, with implicit centring and scaling."""

import math
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    double,
    epsilon,
    finite_scale,
    moved,
    nonzero_or_one,
    norm,
    real_dtype,
)
from gpurandla.backends.keys import Rng, as_key
from gpurandla.lowrank.factors import svd_on_basis
from gpurandla.lowrank.leading import leading_svd
from gpurandla.operators import Operator, as_array, as_operator, entries_of, public, scheduled, tall
from gpurandla.operators.centred import centred
from gpurandla.operators.moments import column_moments
from gpurandla.operators.wrap import require_device
from gpurandla.results import Result, result
from gpurandla.results.lowrank import Route
from gpurandla.search.goal import Goal, Method, Values
from gpurandla.sketches import SketchName
from gpurandla.tracing import phase


@result
class PCAResult(Result):
    """(X - mean) / std is about scores @ components, once any whitening is undone.

    `mean` is zero without centring, and `std` is one without scaling. Both stay in double
    precision, since rounding a large mean would shift every score. `residuals`, `route` and
    `converged` are as in `SVDResult`, for that centred and scaled matrix.
    """

    components: Array
    explained_variance: Array
    explained_variance_ratio: Array
    singular_values: Array
    mean: Array
    std: Array
    scores: Array
    whiten: bool
    n_rows: int
    error: float
    converged: bool
    n_passes: int
    residuals: Array | None = None
    route: Route | None = None

    def _deviations(self) -> Array:
        return double(self.singular_values) / math.sqrt(self.n_rows - 1)

    @public
    def transform(self, X: Any) -> Array:
        """The scores of new rows."""
        X = as_operator(X, "X")
        require_device("X", X.backend, backend_of(self.components))
        if X.shape[1] != len(self.mean):
            raise ValueError(f"X must have {len(self.mean)} columns, got shape {X.shape}")
        deviations = to_host(self._deviations())
        B = centred(X, to_host(self.mean), 1 / to_host(self.std), float(norm(deviations)))
        scores = B.image(adjoint(self.components))
        entries_of(as_operator(scores, "X")).norms(axis=0)  # refuses NaN and inf
        if self.whiten:
            return tall.rescaled(scores, (deviations > 0) / nonzero_or_one(deviations))
        return scores

    @public
    def inverse_transform(self, scores: Any) -> Array:
        """The rows that have these scores."""
        scores = as_array(scores, "scores", backend_of(self.components))
        if scores.shape[-1:] != self.components.shape[:1]:
            raise ValueError(f"scores must have {len(self.components)} columns, got {scores.shape}")
        rows = (scores * self._deviations() if self.whiten else scores) @ self.components
        return cast(rows * self.std + self.mean, self.components.dtype)

    def _factors(self, A: Any) -> tuple[Any, ...]:
        xp = A.backend.xp
        scores = self.scores * self._deviations() if self.whiten else self.scores
        left = xp.concatenate([scores, xp.ones((len(scores), 1))], axis=1)
        return left, xp.concatenate([self.components * self.std, self.mean[None]])


@public
@scheduled
def pca(
    X: Any,
    n_components: float,
    *,
    center: bool = True,
    scale: bool = False,
    whiten: bool = False,
    accuracy: float = 1e-2,
    residual: float | None = None,
    n_iter: int | None = None,
    oversample: int = 10,
    method: Method | None = None,
    sketch: SketchName | None = None,
    rng: Rng = None,
) -> PCAResult:
    """The leading principal components of the rows of X, dense or sparse, with no copy of X.

    Parameters
    ----------
    X : matrix, (n_rows, n_features)
    n_components : int or float
        How many to keep, or below 1 the share of the variance that they must explain.
    center, scale : bool
        Subtract each column's mean; divide by its standard deviation (with n_rows - 1). A column
        that is constant to within rounding is not blown up.
    whiten : bool
        Give the scores unit variance. Components with no variance get zero scores.
    accuracy : float
        The relative error allowed in each variance.
    residual, n_iter, oversample, method, sketch, rng
        As in `rsvd`.

    Returns
    -------
    PCAResult
        `.components`, `.explained_variance`, `.explained_variance_ratio`, `.mean`, `.scores`,
        `.error`, `.residuals`, `.route` and `.transform(X)`.

    Notes
    -----
    One pass for the means and variances, in float64, and then the passes of `rsvd`. Where the
    means dwarf the spread they are subtracted tile by tile, so that no digits are lost.

    Examples
    --------
    >>> X = 1e5 + np.tile(np.float32([[1, 0], [-1, 0], [0, 0.5], [0, -0.5]]), (25, 1))
    >>> gr.pca(X, 2, rng=0).explained_variance_ratio.round(4)
    array([0.8, 0.2], dtype=float32)
    """
    X, key = as_operator(X, "X"), as_key(rng, "pca")
    m = checks.integer("the number of rows of X", X.shape[0], 2)
    rank, tol = _rank_or_tol(n_components, X.shape)
    accuracy = checks.fraction("accuracy", accuracy) / 2
    goal = Goal(rank, tol, accuracy, n_iter, oversample, method, sketch, residual).checked(X.shape)
    B, mean, std, total = _standardized(X, center, scale)
    found = leading_svd(B, replace(goal, known_norm=total), key)
    if m < X.shape[1] and found.route != "exact":
        # There U * s is close to the scores, but `transform` must match them.
        V = adjoint(as_array(found.Vh, "X", X.backend, finite=False))
        size = finite_scale(cast(found.s, real_dtype(X.dtype)), "X")
        U, s, Vh, residuals = svd_on_basis(B, V, size, key)
        found = found._replace(U=U, s=s, Vh=Vh, residuals=residuals).with_signs()
    real, s = real_dtype(X.dtype), found.s * (found.s > 16 * epsilon(X.dtype) * found.s[0])
    return PCAResult(
        components=found.Vh,
        explained_variance=moved(s**2 / (m - 1), X.backend, real),
        explained_variance_ratio=moved((s / (total or 1.0)) ** 2, X.backend, real),
        singular_values=moved(s, X.backend, real),
        mean=X.backend.device.to_device(mean),
        std=X.backend.device.to_device(std),
        scores=tall.rescaled(found.U, math.sqrt(m - 1) * (s > 0) if whiten else s),
        whiten=bool(whiten),
        n_rows=m,
        error=float(found.error),
        converged=found.converged(goal),
        n_passes=X.passes.count,
        residuals=moved(found.residuals, X.backend, real),
        route=found.route,
        seed=key.seed,
    )


def _rank_or_tol(n_components: Any, shape: tuple[int, int]) -> tuple[int | None, float | None]:
    if isinstance(n_components, Integral):
        return checks.integer("n_components", n_components, 1, min(shape)), None
    return None, math.sqrt(1 - checks.fraction("n_components, unless an integer,", n_components))


def _standardized(X: Operator, center: bool, scale: bool) -> tuple[Operator, Values, Values, float]:
    """The matrix to decompose, what was subtracted and divided by, and its Frobenius norm."""
    m = X.shape[0]
    with phase("moments"):
        mean, spread = column_moments(X)
    std = nonzero_or_one(spread / math.sqrt(m - 1)) if scale else np.ones(len(mean))
    if scale:  # a column that is constant but for rounding gets a divisor that leaves it negligible
        is_noise = (spread > 0) & (std <= 4 * epsilon(X.dtype) * abs(mean))
        std = np.where(is_noise, np.maximum(abs(mean), 1), std)
    if not center:
        mean, spread = 0 * mean, np.hypot(spread, math.sqrt(m) * abs(mean))
    total = float(norm(spread / std))
    B = centred(X, mean, 1 / std, total / math.sqrt(m)) if center or scale else X
    return B, mean, std, total
