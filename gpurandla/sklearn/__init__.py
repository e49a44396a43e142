"""scikit-learn estimators over the library's functions. Needs the extra `sklearn`."""

from gpurandla.extras import optional

optional("sklearn", "sklearn")

# ruff: noqa: E402
from gpurandla.sklearn.decomposition import PCA, TruncatedSVD
from gpurandla.sklearn.kernel_ridge import KernelRidge
from gpurandla.sklearn.projection import RandomProjection

__all__ = ["PCA", "KernelRidge", "RandomProjection", "TruncatedSVD"]
