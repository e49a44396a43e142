"""Randomized linear algebra on the device where the data lives.

The names below are the public interface. Every submodule but `gpurandla.sklearn` is internal.
"""

from gpurandla.errors import ConvergenceWarning, DeviceError
from gpurandla.estimate.amm import amm
from gpurandla.estimate.error import estimate_error
from gpurandla.estimate.trace import trace
from gpurandla.estimate.triangles import count_triangles
from gpurandla.lowrank.range_finder import range_finder
from gpurandla.lowrank.rsvd import rsvd
from gpurandla.results.estimates import ErrorEstimate, Estimate, FactoredProduct
from gpurandla.results.lowrank import RangeResult, SVDResult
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
    "ConvergenceWarning",
    "CountSketch",
    "DeviceError",
    "ErrorEstimate",
    "Estimate",
    "FactoredProduct",
    "Gaussian",
    "Givens",
    "Rademacher",
    "RangeResult",
    "SVDResult",
    "Solution",
    "SparseSign",
    "amm",
    "count_triangles",
    "estimate_error",
    "jl_dimension",
    "kaczmarz",
    "range_finder",
    "rsvd",
    "trace",
]
