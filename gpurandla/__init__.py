"""Randomized linear algebra on the device where the data lives.

The names below are the public interface. Every submodule but `gpurandla.sklearn` is internal.
"""

from gpurandla.errors import ConvergenceWarning, DeviceError
from gpurandla.estimate.amm import amm
from gpurandla.estimate.error import estimate_error
from gpurandla.estimate.trace import trace
from gpurandla.estimate.triangles import count_triangles
from gpurandla.lowrank.cur import CURResult, cur
from gpurandla.lowrank.eigh import reigh
from gpurandla.lowrank.interpolative import interp_decomp
from gpurandla.lowrank.leverage import leverage_scores
from gpurandla.lowrank.nystrom import nystrom
from gpurandla.lowrank.pca import PCAResult, pca
from gpurandla.lowrank.qrcp import qrcp
from gpurandla.lowrank.range_finder import range_finder
from gpurandla.lowrank.rsvd import rsvd
from gpurandla.lowrank.sampled import sampled_svd
from gpurandla.lowrank.sketched import sketched_svd
from gpurandla.lowrank.streaming import StreamingEigh, StreamingSVD
from gpurandla.lowrank.utv import utv
from gpurandla.results.estimates import ErrorEstimate, Estimate, FactoredProduct
from gpurandla.results.lowrank import (
    EighResult,
    IDResult,
    QRResult,
    RangeResult,
    SVDResult,
    UTVResult,
)
from gpurandla.results.solutions import Solution
from gpurandla.sketches import (
    SRFT,
    SRHT,
    CountSketch,
    Gaussian,
    Givens,
    Rademacher,
    SparseSign,
    jl_dimension,
)
from gpurandla.solve.kaczmarz import kaczmarz

__version__ = "0.1.0"

__all__ = [
    "SRFT",
    "SRHT",
    "CURResult",
    "ConvergenceWarning",
    "CountSketch",
    "DeviceError",
    "EighResult",
    "ErrorEstimate",
    "Estimate",
    "FactoredProduct",
    "Gaussian",
    "Givens",
    "IDResult",
    "PCAResult",
    "QRResult",
    "Rademacher",
    "RangeResult",
    "SVDResult",
    "Solution",
    "SparseSign",
    "StreamingEigh",
    "StreamingSVD",
    "UTVResult",
    "amm",
    "count_triangles",
    "cur",
    "estimate_error",
    "interp_decomp",
    "jl_dimension",
    "kaczmarz",
    "leverage_scores",
    "nystrom",
    "pca",
    "qrcp",
    "range_finder",
    "reigh",
    "rsvd",
    "sampled_svd",
    "sketched_svd",
    "trace",
    "utv",
]
