"""What the estimators share."""

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpurandla.backends import on_gpu
from gpurandla.operators import Operator
from gpurandla.operators.distributed import is_distributed


class Estimator(BaseEstimator):
    random_state: Any

    def _validated(self, X: Any, *y: Any, reset: bool, **options: Any) -> Any:
        """scikit-learn checks host data. It would copy or refuse the rest, so we check that."""
        if not reset:
            check_is_fitted(self)
        elsewhere = on_gpu(X) or is_distributed(X) or isinstance(X, Operator)
        if elsewhere or getattr(X, "is_cuda", False):
            return validate_data(self, X, *y, reset=reset, skip_check_array=True)
        kinds = {"accept_sparse": ("csr", "csc"), "dtype": [np.float64, np.float32]}
        return validate_data(self, X, *y, reset=reset, **kinds, **options)

    def _rng(self) -> Any:
        state = self.random_state
        return int(state.randint(2**31)) if isinstance(state, np.random.RandomState) else state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    n_components_: int

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
