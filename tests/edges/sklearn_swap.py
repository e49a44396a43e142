"""A pytest plugin that makes scikit-learn's own tests import our estimators."""

import sklearn.decomposition
import sklearn.kernel_ridge

from gpurandla.sklearn import PCA, KernelRidge, TruncatedSVD

sklearn.decomposition.PCA = PCA
sklearn.decomposition.TruncatedSVD = TruncatedSVD
sklearn.kernel_ridge.KernelRidge = KernelRidge
