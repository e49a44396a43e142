"""Kernel ridge regression without the kernel matrix."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from gpurandla import checks
from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import added, cast, double, finite_scale, nonzero_or_one, norm
from gpurandla.backends.keys import Key, Rng, as_key
from gpurandla.backends.sampling import permutation
from gpurandla.errors import warn_unconverged
from gpurandla.linalg.cg import cg
from gpurandla.operators import Operator, as_operator, entries_of, public, scheduled
from gpurandla.operators.stored import stored
from gpurandla.operators.wrap import require_device
from gpurandla.results import Result, result
from gpurandla.solve.kernels import (
    KERNELS,
    MATERN_ORDERS,
    Kernel,
    dense_rows,
    regular_inverse_cholesky,
)
from gpurandla.solve.rpcholesky import rp_cholesky
from gpurandla.solve.system import as_system
from gpurandla.tracing import phase

_POOL_ENTRIES = 1 << 25  # the largest Cholesky factor that choosing centres may hold
_CHECKED_POINTS = 256


@result
class KernelModel(Result):
    """Predicts kernel(x, centers) @ coefficients.

    For a Nystrom fit, `error` estimates the share of the kernel's trace that the centres miss. For
    an exact fit it is the relative residual of (K + alpha I) coefficients = y.
    """

    centers: Any
    coefficients: Array
    kernel: str | Callable[[Array, Array], Array]
    gamma: float
    degree: float
    coef0: float
    nu: float
    error: float
    converged: bool
    n_iter: int

    @public
    @scheduled
    def predict(self, X: Any) -> Array:
        """One row of targets for each row of X, in its precision."""
        X, centers = _as_points(X), stored(self.centers)
        require_device("X", X.backend, backend_of(self.coefficients))
        if X.shape[1] != centers.shape[1]:
            raise ValueError(f"X must have {centers.shape[1]} columns, got shape {X.shape}")
        kernel = Kernel(self.kernel, self.gamma, self.degree, self.coef0, self.nu)
        return cast(kernel.times(X, centers, self.coefficients), X.dtype)


def _as_points(X: Any) -> Operator:
    points = as_operator(X, "X")
    if points.dtype.kind == "c":
        raise TypeError(f"X must be real, got dtype {points.dtype}")
    entries_of(points).norms(axis=0)  # refuses NaN, inf and matrix-free input
    return points


@public
@scheduled
def kernel_ridge(
    X: Any,
    y: Any,
    *,
    kernel: str | Callable[[Array, Array], Array] = "rbf",
    gamma: float | None = None,
    alpha: float = 1.0,
    n_centers: int = 1000,
    method: Literal["uniform", "rpcholesky", "exact"] | None = None,
    degree: float = 3,
    coef0: float = 1.0,
    nu: float = 1.5,
    rtol: float = 1e-8,
    max_iter: int = 1000,
    rng: Rng = None,
) -> KernelModel:
    """Fit the f that minimizes sum (f(x_i) - y_i)^2 + alpha |f|^2 in the kernel's space.

    Parameters
    ----------
    X : matrix, (n, d)
    y : array, (n,) or (n, k)
    kernel : {"rbf", "laplacian", "matern", "polynomial", "linear"} or callable
        As in scikit-learn. Matern has order `nu` (0.5, 1.5 or 2.5) and length 1/gamma. A callable
        takes two dense blocks of rows and returns their kernel matrix.
    gamma, alpha, degree, coef0 : float
        As in scikit-learn's `KernelRidge`; gamma is 1/d by default.
    n_centers : int
        The centres of a Nystrom fit, or the rank of the exact fit's preconditioner.
    method : {"uniform", "rpcholesky", "exact"}
        The first two restrict f to centres drawn evenly (the default), or by randomly pivoted
        Cholesky, which finds small clusters; it chooses among 2^25 / n_centers points at most.
        "exact", the default for n <= n_centers, runs preconditioned CG to `rtol`.

    Notes
    -----
    With c centres a Nystrom fit costs O(n c (c + d)) time and O(c^2) memory. The exact fit holds
    an n x c factor and evaluates K, in tiles, at each step. All of it runs in float64.

    Examples
    --------
    >>> X = np.linspace(0, 3, 2000)[:, None]
    >>> model = gr.kernel_ridge(X, np.sin(X[:, 0]), alpha=1e-6, n_centers=30, rng=0)
    >>> model.predict([[np.pi / 2]]).round(3)
    array([1.])
    """
    X, key = _as_points(X), as_key(rng, "kernel_ridge")
    if not callable(kernel):
        checks.choice("kernel", kernel, KERNELS)
    checks.choice("method", method, (None, "uniform", "rpcholesky", "exact"))
    checks.choice("nu", nu, MATERN_ORDERS)
    gamma = 1 / X.shape[1] if gamma is None else checks.number("gamma", gamma)
    shape = checks.number("degree", degree), checks.number("coef0", coef0, zero=True), float(nu)
    K, alpha, n = Kernel(kernel, gamma, *shape), checks.number("alpha", alpha), X.shape[0]
    count = min(checks.integer("n_centers", n_centers), n)
    rtol, max_iter = checks.fraction("rtol", rtol), checks.integer("max_iter", max_iter)
    system = as_system(X, y, "y", dtype=np.float64)
    if system.b.dtype.kind == "c":
        raise TypeError("y must be real")
    if method == "exact" or (method is None and count == n):
        centers = X.rows(X.backend.xp.arange(n))
        W, error, n_iter = _exact(K, X, system.b, alpha, count, (rtol, max_iter), key)
    else:
        centers, n_iter = X.rows(_choose_centers(K, X, count, method, key)), 0
        W, error = _nystrom(K, X, system.b, alpha, stored(centers), key)
    converged = n_iter == 0 or error <= rtol
    if not converged:
        warn_unconverged(
            f"reached {error:.1e}, not rtol={rtol:g}, in {n_iter} steps; raise `n_centers`, "
            "`alpha` or `max_iter`"
        )
    return KernelModel(
        centers=centers,
        coefficients=system.unscaled(W),
        kernel=kernel,
        gamma=K.gamma,
        degree=K.degree,
        coef0=K.coef0,
        nu=K.nu,
        error=error,
        converged=converged,
        n_iter=n_iter,
        seed=key.seed,
    )


def _choose_centers(kernel: Kernel, X: Operator, count: int, method: str | None, key: Key) -> Array:
    shuffled = permutation(X.backend, key.child("centers"), X.shape[0])
    if method != "rpcholesky":
        return shuffled[:count]
    pool = shuffled[: max(_POOL_ENTRIES // count, 2 * count)]
    with phase("rpcholesky"):
        return pool[rp_cholesky(kernel, stored(X.rows(pool)), count, key)[0]]


def _nystrom(
    kernel: Kernel, X: Operator, y: Array, alpha: float, centers: Operator, key: Key
) -> tuple[Array, float]:
    """Solve (K_cn K_nc + alpha K_cc) W = K_cn y."""
    xp, (n, _) = X.backend.xp, X.shape
    core = xp.concatenate(list(kernel.over_tiles(centers, centers, lambda K, _: K)))
    whitener = regular_inverse_cholesky(core)
    # Squaring K_nc is harmless while alpha is large. Otherwise whiten first, at twice the cost.
    whiten = alpha < 2e-7 * n * float(core.diagonal().max())

    def normal_equations(K: Array, rows: slice) -> Array:
        F = K @ whitener if whiten else K
        return xp.concatenate([F.T @ F, F.T @ y[rows]], axis=1)

    with phase("normal_equations"):
        total = added(kernel.over_tiles(X, centers, normal_equations))
    c = len(core)
    root = regular_inverse_cholesky(total[:, :c] + alpha * (xp.eye(c) if whiten else core))
    W = root @ (root.T @ total[:, c:])
    sample = dense_rows(X, permutation(X.backend, key.child("check"), n)[:_CHECKED_POINTS])
    explained = norm(kernel.between(sample, centers) @ whitener) ** 2
    missed = 1 - explained / nonzero_or_one(kernel(sample, sample).trace())
    return whitener @ W if whiten else W, max(float(missed), 0.0)


def _exact(
    kernel: Kernel,
    X: Operator,
    y: Array,
    alpha: float,
    rank: int,
    stop: tuple[float, int],
    key: Key,
) -> tuple[Array, float, int]:
    """CG on K + alpha I, preconditioned by F F^T + alpha I."""
    xp, dense = X.backend.xp, X.backend.dense
    with phase("rpcholesky"):
        _, F = rp_cholesky(kernel, X, rank, key)
    root = regular_inverse_cholesky(dense.inner(F, F) + alpha * xp.eye(F.shape[1]))
    F = dense.matmul(F, root)
    W, residual, n_iter, _ = cg(
        lambda V: kernel.times(X, X, V) + alpha * V,
        lambda r: r - dense.matmul(F, dense.inner(F, r)) * (1 - 1e-14),
        y,
        *stop,
    )
    finite_scale(W, "the kernel")
    return W, float((norm(residual, 0) / nonzero_or_one(norm(double(y), 0))).max()), n_iter
