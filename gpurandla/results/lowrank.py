"""Results of the low-rank methods. `error` estimates |A - approximation|_F / |A|_F."""

from typing import Any, Literal, TypeAlias

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint
from gpurandla.results.base import Result, result

Route: TypeAlias = Literal["krylov", "subspace", "gram", "exact", "lanczos"]


@result
class SVDResult(Result):
    """A is about (U * s) @ Vh. For a stack, `error` and `converged` have one entry a matrix.

    `residuals` estimates, for each triplet, the larger of |A^H u - s v| and |A v - s u|, over s.
    It and `route`, which names what ran, are None for the methods that have neither.

    `converged` means that all targets given were met: `accuracy` for the values, `tol` for the
    error, `residual` for the vectors. A fixed `n_iter` waives the first. The sampling, sketching
    and streaming methods aim at each value within a factor of 2.
    """

    U: Array
    s: Array
    Vh: Array
    error: float | Array
    converged: bool | Array
    n_passes: int
    residuals: Array | None = None
    route: Route | None = None

    _unpacks = ("U", "s", "Vh")


@result
class RangeResult(Result):
    """A is about Q @ Q^H @ A, and the columns of Q are orthonormal. Targets as in `SVDResult`."""

    Q: Array
    error: float
    converged: bool
    n_passes: int
    route: Route | None = None

    def _factors(self, A: Any) -> tuple[Any, ...]:
        return self.Q, adjoint(self.Q), A


@result
class EighResult(Result):
    """A is about (eigenvectors * eigenvalues) @ eigenvectors^H; the most extreme first.

    `residuals` estimates |A v - value v| / |value| for each pair, and `route` names what ran.
    `converged` has the targets of `SVDResult`.
    """

    eigenvalues: Array
    eigenvectors: Array
    error: float
    converged: bool
    n_passes: int
    residuals: Array | None = None
    route: Route | None = None

    _unpacks = ("eigenvalues", "eigenvectors")

    def _factors(self, A: Any) -> tuple[Any, ...]:
        return self.eigenvectors, self.eigenvalues, adjoint(self.eigenvectors)


@result
class IDResult(Result):
    """A is about A[:, indices] @ Z, or for axis 0, Z @ A[indices].

    `converged` means that `error` is within `tol`. A `rank` sets no target, so judge by `error`.
    """

    indices: Array
    Z: Array
    axis: int
    error: float
    converged: bool
    n_passes: int

    _unpacks = ("indices", "Z")

    def _factors(self, A: Any) -> tuple[Any, ...]:
        return (A.columns(self.indices), self.Z) if self.axis else (self.Z, A.rows(self.indices))


@result
class QRResult(Result):
    """A[:, P] is Q @ R, or is close to it if stopped early. Q is None for `mode="r"`.

    `converged` means that `error` is rounding, or within `tol`. A `rank` sets no target.
    """

    Q: Array | None = None
    R: Array
    P: Array
    error: float
    converged: bool

    def _unpacked(self) -> tuple[Any, ...]:
        return (self.R, self.P) if self.Q is None else (self.Q, self.R, self.P)

    def _factors(self, A: Any) -> tuple[Any, ...]:
        if self.Q is None:
            raise ValueError("approximation has no Q; call `qrcp` with mode='economic'")
        return self.Q, self.R[:, A.backend.xp.argsort(self.P)]


@result
class UTVResult(Result):
    """A is U @ T @ Vh, or is close to it if stopped early.

    `converged` means that `error` is rounding, or within `tol`; with `rank`, see `utv`.
    """

    U: Array
    T: Array
    Vh: Array
    error: float
    converged: bool

    _unpacks = ("U", "T", "Vh")
