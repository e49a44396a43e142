"""Operators that offer only products."""

from typing import Any

from gpurandla.backends import Array, Backend, backend_of
from gpurandla.backends.arrays import conj, norm
from gpurandla.backends.keys import as_key
from gpurandla.backends.sampling import gaussian
from gpurandla.operators.base import Operator
from gpurandla.operators.door import admitted, as_values


class MatrixFree(Operator):
    """Anything with `shape` and `matmat` or `matvec`; `rmatmat` or `rmatvec` is its adjoint."""

    def __init__(self, source: Any, dtype: Any, backend: Backend, name: str) -> None:
        super().__init__(source.shape, dtype, backend, name)
        self.source = source

    def _answer(self, Y: Any) -> Array:
        name = f"a product with {self.name}"
        return as_values(admitted(Y, name), name)

    def measure_noise(self) -> float:
        """Rounding is not linear, so it shows when the same vectors come at another scale."""
        key = as_key(0, "noise")
        X = gaussian(self.backend, key, (self.shape[1], 2), self.dtype)
        Y = self.matmat(X)
        self.noise = float(norm(self.matmat(0.7 * X) / 0.7 - Y)) / (float(norm(Y)) or 1.0)
        return self.noise

    def _call(self, prefix: str, X: Array, rows: int) -> Array:
        xp = self.backend.xp
        # Copies both ways: an operator may work in place, or reuse one buffer for its answers.
        if hasattr(self.source, prefix + "matmat"):
            Y = self._answer(getattr(self.source, prefix + "matmat")(X.copy(order="K")))
        else:
            matvec = getattr(self.source, prefix + "matvec")
            columns = (self._answer(matvec(X[:, j].copy())) for j in range(X.shape[1]))
            Y = xp.stack([y.reshape(-1).copy() for y in columns], 1)
        if backend_of(Y) is not self.backend:
            raise TypeError(
                f"{self.name} was given an array on {self.backend.name} and returned one on "
                f"{backend_of(Y).name}; set its `device` attribute to where it works"
            )
        Y = xp.asarray(Y)
        if Y.shape != (rows, X.shape[1]):
            raise ValueError(f"{self.name} returned shape {Y.shape}, not {(rows, X.shape[1])}")
        if Y.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"{self.name} returned complex values; give it a complex `dtype`")
        return Y.astype(self.dtype)

    def _product(self, X: Array) -> Array:
        return self._call("", X, self.shape[0])

    def _transposed_product(self, X: Array) -> Array:
        missing = TypeError(f"this method needs the adjoint of {self.name}: give it `rmatvec`")
        if not (hasattr(self.source, "rmatmat") or hasattr(self.source, "rmatvec")):
            raise missing
        try:
            return conj(self._call("r", conj(X), self.shape[1]))
        except (NotImplementedError, TypeError) as error:
            # SciPy's operators always have the method, and fail in these ways without a function.
            if isinstance(error, NotImplementedError) or "'NoneType' object" in str(error):
                raise missing from error
            raise

    def toarray(self) -> Array:
        if self.shape[0] == self.shape[1] or self.shape[1] <= 64:  # spares the adjoint
            return self.matmat(self.backend.xp.eye(self.shape[1], dtype=self.dtype))
        return super().toarray()
