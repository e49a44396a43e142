"""PCA and TruncatedSVD."""

from typing import Any, Self

from sklearn.utils.validation import check_is_fitted

from gpurandla.backends.arrays import moved, real_dtype
from gpurandla.lowrank.pca import pca
from gpurandla.operators import as_operator, public
from gpurandla.operators.foreign import adopt
from gpurandla.operators.moments import column_moments
from gpurandla.operators.wrap import backend_of_input
from gpurandla.sklearn.base import Transformer


class _Decomposition(Transformer):
    """`result_` is the full `PCAResult`, with its error estimate and seed."""

    def _fit(self, X: Any) -> None:
        raise NotImplementedError

    def _decompose(self, X: Any, n_components: Any, n_iter: Any, **options: Any) -> None:
        n_iter = None if isinstance(n_iter, str) and n_iter == "auto" else n_iter
        self.result_ = found = pca(X, n_components, n_iter=n_iter, rng=self._rng(), **options)
        self.components_, self.singular_values_ = found.components, found.singular_values
        self.n_components_ = len(found.components)

    def fit(self, X: Any, y: Any = None) -> Self:
        X = self._validated(X, reset=True, ensure_min_samples=2)
        with backend_of_input(adopt(X)).activate():
            self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        scores = self.fit(X).result_.scores
        with backend_of_input(adopt(scores)).activate():
            return scores.clone() if hasattr(scores, "clone") else scores.copy()

    def transform(self, X: Any) -> Any:
        X = self._validated(X, reset=False)
        return self.result_.transform(X)

    def inverse_transform(self, X: Any) -> Any:
        check_is_fitted(self)
        return self.result_.inverse_transform(X)


class PCA(_Decomposition):
    """`sklearn.decomposition.PCA` by `gpurandla.pca`, for dense, sparse and GPU data.

    `iterated_power="auto"` iterates until each variance is within `accuracy`.
    """

    def __init__(
        self,
        n_components: float | None = None,
        *,
        whiten: bool = False,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        accuracy: float = 1e-2,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.accuracy = accuracy
        self.random_state = random_state

    def _fit(self, X: Any) -> None:
        count = min(X.shape) if self.n_components is None else self.n_components
        options = {
            "whiten": self.whiten,
            "oversample": self.n_oversamples,
            "accuracy": self.accuracy,
        }
        self._decompose(X, count, self.iterated_power, **options)
        found, self.n_samples_ = self.result_, X.shape[0]
        self.mean_, self.explained_variance_ = found.mean, found.explained_variance
        self.explained_variance_ratio_ = found.explained_variance_ratio
        kept, share = (
            float(found.explained_variance.sum()),
            float(found.explained_variance_ratio.sum()),
        )
        rest = min(X.shape) - self.n_components_
        self.noise_variance_ = max(kept / share - kept, 0) / rest if rest and share else 0.0


class TruncatedSVD(_Decomposition):
    """`sklearn.decomposition.TruncatedSVD`: the same without centring.

    `n_iter="auto"` iterates until each squared singular value is within `accuracy`.
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        n_iter: int | str = "auto",
        n_oversamples: int = 10,
        accuracy: float = 1e-2,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.accuracy = accuracy
        self.random_state = random_state

    def _fit(self, X: Any) -> None:
        options = {"center": False, "oversample": self.n_oversamples, "accuracy": self.accuracy}
        self._decompose(X, self.n_components, self.n_iter, **options)
        self.explained_variance_, total = _variances(self.result_.scores), _variances(X).sum()
        self.explained_variance_ratio_ = self.explained_variance_ / (float(total) or 1.0)


@public
def _variances(X: Any) -> Any:
    X = as_operator(X, "X")
    return moved(column_moments(X).spread ** 2 / X.shape[0], X.backend, real_dtype(X.dtype))
