"""KernelRidge."""

from typing import Any, Self

from sklearn.base import MultiOutputMixin, RegressorMixin

from gpurandla.sklearn.base import Estimator
from gpurandla.solve.kernel_ridge import kernel_ridge


class KernelRidge(MultiOutputMixin, RegressorMixin, Estimator):
    """`sklearn.kernel_ridge.KernelRidge` by `gpurandla.kernel_ridge`.

    Exact for few samples, and else a Nystrom fit that is checked against the exact one. The
    default kernel is linear, as in scikit-learn. A callable takes two blocks of rows, not two rows.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        kernel: Any = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        nu: float = 1.5,
        n_centers: int | None = None,
        method: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.nu = nu
        self.n_centers = n_centers
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        X, y = self._validated(X, y, reset=True, multi_output=True, y_numeric=True)
        options = self.get_params() | {
            "kernel": "polynomial" if self.kernel == "poly" else self.kernel
        }
        del options["random_state"]
        self.result_ = kernel_ridge(X, y, rng=self._rng(), **options)
        self.X_fit_, self.dual_coef_ = self.result_.centers, self.result_.coefficients
        return self

    def predict(self, X: Any) -> Any:
        X = self._validated(X, reset=False)
        return self.result_.predict(X)
