"""Checks the right-hand side and the start of a linear system."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpurandla.backends import Array
from gpurandla.backends.arrays import cast, finite_scale
from gpurandla.operators import Operator, as_array


@dataclass(frozen=True)
class System:
    """A x = b, with b as columns in the precision of A, and scaled so that its size is near 1."""

    A: Operator
    b: Array
    scale: float
    is_vector: bool

    def start(self, x0: Any) -> Array:
        shape, xp = (self.A.shape[1], self.b.shape[1]), self.A.backend.xp
        if x0 is None:
            return xp.zeros(shape, dtype=self.b.dtype)
        x = as_array(x0, "x0", self.A.backend)
        if x.shape != (expected := shape[:1] if self.is_vector else shape):
            raise ValueError(f"x0 must have shape {expected}, got {x.shape}")
        if x.dtype.kind == "c" and self.b.dtype.kind != "c":
            raise TypeError(f"x0 must be real for a real system, got dtype {x.dtype}")
        return cast(self.scale * x.reshape(shape), self.b.dtype)

    def unscaled(self, x: Array) -> Array:
        x = cast(x / self.scale, self.b.dtype)
        return x[:, 0] if self.is_vector else x


def as_system(A: Operator, b: Any, name: str = "b") -> System:
    b = as_array(b, name, A.backend, finite=False)
    if b.ndim not in (1, 2) or len(b) != A.shape[0] or b.size == 0:
        raise ValueError(
            f"{name} must have shape ({A.shape[0]},) or ({A.shape[0]}, k), got {b.shape}"
        )
    scale = finite_scale(b, name)
    dtype = np.promote_types(A.dtype, np.complex64) if b.dtype.kind == "c" else A.dtype
    return System(A, cast(scale * b.reshape(len(b), -1), dtype), scale, b.ndim == 1)
