"""What the caller asked of a low-rank method, and whether an answer meets it."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from gpurandla import checks
from gpurandla.backends.arrays import epsilon, largest
from gpurandla.backends.keys import Key
from gpurandla.errors import warn_unconverged
from gpurandla.sketches import SKETCHES, Sketch, SketchName

Method: TypeAlias = Literal["krylov", "subspace"]
Which: TypeAlias = Literal["LM", "LA", "SA"]
Values: TypeAlias = NDArray[Any]  # on the host, with one row for each member of a stack

ROUNDING_FLOOR = 20  # in units of eps: a remainder or a value this small is rounding error


@dataclass(frozen=True)
class Goal:
    """None means that the choice is ours."""

    rank: int | None = None
    tol: float | None = None
    accuracy: float = 1e-2
    n_iter: int | None = None
    oversample: int = 10
    method: Method | None = None
    sketch: SketchName | None = None
    residual: float | None = None
    known_norm: float | None = None  # the Frobenius norm of A, if the caller has it
    is_best_effort: bool = False  # whether `residual` holds only as far as rounding allows
    which: Which = "LM"  # of the eigenvalues

    def checked(self, shape: tuple[int, ...]) -> "Goal":
        checks.rank_or_tol(self.rank, self.tol, shape)
        checks.fraction("accuracy", self.accuracy)
        checks.integer("oversample", self.oversample, 0)
        if self.n_iter is not None:
            checks.integer("n_iter", self.n_iter, 0)
        if self.residual is not None:
            checks.fraction("residual", self.residual)
        checks.choice("method", self.method, (None, *get_args(Method)))
        checks.choice("sketch", self.sketch, (None, *SKETCHES))
        checks.choice("which", self.which, get_args(Which))
        if self.which != "LM" and (self.tol or self.sketch or self.method == "subspace"):
            raise ValueError(
                f"which={self.which!r} needs `rank`, and goes with neither `sketch` nor "
                "method='subspace', which favour large magnitudes"
            )
        return self

    @property
    def leaves_method_open(self) -> bool:
        return self.method is None and self.sketch is None and self.n_iter is None

    def width(self, rank: int, shape: tuple[int, ...]) -> int:
        return int(min(rank + self.oversample, *shape))

    def draw_sketch(self, d: int, n: int, key: Key) -> Sketch:
        return SKETCHES[self.sketch or "gaussian"](d, n, rng=key)

    def verdict(
        self, error: Any, dtype: Any, value_error: Any = 0.0, worst_residual: Any = 0.0
    ) -> Any:
        """Whether each matrix met the goal, with a warning for each target that one missed.

        A fixed `n_iter` takes the place of `accuracy`, but not of `tol` or `residual`.
        """
        met = np.ones(np.shape(error), bool)
        in_double = "" if epsilon(dtype) < 1e-8 else " or use double precision"
        if self.n_iter is None and not (within := np.less_equal(value_error, self.accuracy)).all():
            met &= within
            warn_unconverged(
                f"values may still be off by {np.max(value_error):.1e}, above "
                f"accuracy={self.accuracy:g}; raise `oversample` or `accuracy`, or fix `n_iter`"
            )
        if (
            self.residual
            and not self.is_best_effort
            and not (within := np.less_equal(worst_residual, self.residual)).all()
        ):
            met &= within
            advice = "raise `n_iter` or leave it out"
            if self.n_iter is None:
                advice = f"raise `residual` to that{in_double}"
            warn_unconverged(
                f"a residual is {np.max(worst_residual):.1e}, above residual={self.residual:g}; "
                + advice
            )
        if self.tol is not None and not error <= self.tol:
            met &= False
            warn_unconverged(
                f"the error is {error:.1e}, above tol={self.tol:g}, which is finer than products "
                f"in {dtype} resolve here; raise `tol`{in_double}"
            )
        return met if met.ndim else bool(met)


def judged_residuals(residuals: Values, s: Values, dtype: Any) -> Values:
    """Without those of values that are rounding noise, whose vectors mean nothing."""
    return np.where(s > 2 * ROUNDING_FLOOR * epsilon(dtype) * largest(s, -1, True), residuals, 0)
