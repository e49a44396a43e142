"""Random embeddings."""

from typing import Literal, TypeAlias

from gpurandla.sketches.base import Sketch, apply_sketch, apply_together, apply_transposed
from gpurandla.sketches.dense import Gaussian, Rademacher, jl_dimension
from gpurandla.sketches.hashed import CountSketch, SparseSign
from gpurandla.sketches.transforms import SRFT, SRHT, Givens

SketchName: TypeAlias = Literal[
    "gaussian", "rademacher", "countsketch", "count_sketch", "sparse_sign", "srft", "srht", "givens"
]
SKETCHES: dict[str, type[Sketch]] = {
    "gaussian": Gaussian,
    "rademacher": Rademacher,
    "countsketch": CountSketch,
    "count_sketch": CountSketch,
    "sparse_sign": SparseSign,
    "srft": SRFT,
    "srht": SRHT,
    "givens": Givens,
}

__all__ = [
    "SKETCHES",
    "SRFT",
    "SRHT",
    "CountSketch",
    "Gaussian",
    "Givens",
    "Rademacher",
    "Sketch",
    "SketchName",
    "SparseSign",
    "apply_sketch",
    "apply_together",
    "apply_transposed",
    "jl_dimension",
]
