"""The iteration of the Kaczmarz methods: rounds of projections, each judged by a true residual."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpurandla.backends import Array, to_host
from gpurandla.backends.arrays import (
    cast,
    conj,
    double,
    epsilon,
    finite_scale,
    joined,
    merged,
    nonzero_or_one,
    norm,
)
from gpurandla.backends.keys import Key
from gpurandla.backends.sampling import gaussian
from gpurandla.linalg.checkpoints import Checkpoints
from gpurandla.operators import Operator, entries_of
from gpurandla.solve.acceleration import MinimalResidual
from gpurandla.solve.lsqr import Goals, Sweep, lsqr
from gpurandla.solve.projections import ROWS_IN_TURN, Point, RowProjector, SketchProjector
from gpurandla.solve.system import System
from gpurandla.tracing import phase

_ROWS_BETWEEN_LOOKS = 512
_DEPTH = 16  # directions that the acceleration remembers
NOISE_FREE = 1e-5  # a larger `rtol` is taken for the noise in b, which exact projections would fit
# Blocks are then damped as if noise had this many times its share of the residual. Most of a
# residual comes from a few strong directions, and it is the weak ones that noise ruins.
_NOISE_MARGIN = 1e4
_MOST_SHIFT = 10.0  # beside rows of unit length: the step is then a step of gradient descent
_LSQR_STEPS = 1000


class Variant(NamedTuple):
    block_size: int
    extended: bool
    sketch: str | None
    damp: float
    nonnegative: bool


class Review(NamedTuple):
    """A point (x, and below it v if there is damping), with its true residual."""

    z: Array
    residual: Array
    sizes: NDArray[Any]  # of each column of the residual, on the host
    gaps: NDArray[Any]  # the least `rtol` that each column meets


class Sweeps:
    """With damping the system is A x + damp v = b, whose least solution is Tikhonov's x.

    The extended method keeps conj(z), where z tends to the part of b that is out of reach.
    """

    def __init__(self, system: System, x0: Any, variant: Variant, rtol: float, key: Key) -> None:
        self.A, self.b, self.variant, self.rtol = system.A, system.b, variant, rtol
        (m, self.n), xp, damp = self.A.shape, self.A.backend.xp, variant.damp
        self._margin = _NOISE_MARGIN if rtol > NOISE_FREE else 1.0
        floor = min(max(self._margin * rtol, epsilon(self.A.dtype)), 1.0)
        self.rows = _projector(self.A, variant, floor, key.child("rows"))
        self.rows.only_sweeps |= rtol > NOISE_FREE
        self.columns = None
        if variant.extended and not damp:  # damping makes any system consistent
            self.columns = _projector(
                self.A.T, variant, epsilon(self.A.dtype), key.child("columns")
            )
            self.b, self.outside = double(self.b), conj(double(self.b)).copy()
            self.rows.in_double = self.columns.in_double = True
        self.size = _frobenius_norm(self.A, self.rows, key)
        z = double(system.start(x0))
        self.z = joined([z, xp.zeros((m, z.shape[1]), dtype=z.dtype)], -2) if damp else z
        self.z = xp.ascontiguousarray(self._feasible(self.z))
        self.goal = sizes = to_host(norm(self.b, 0))
        self.best = Review(self.z, self.b, sizes, 1.0 * (sizes > 0))
        if x0 is not None or self.columns:
            self.goal = np.where(sizes > 0, sizes, 1)
            self.best = self._review(self.z)
        # Where b is zero, progress is measured from the start instead.
        self.goal = np.where(sizes > 0, sizes, np.where(self.best.sizes > 0, self.best.sizes, 1))
        self.best = self.best._replace(
            gaps=np.where(sizes > 0, self.best.gaps, self.best.sizes > 0)
        )
        is_plain = not (self.rows.in_turn or self.columns or (damp and variant.nonnegative))
        self.acceleration = MinimalResidual(_DEPTH) if is_plain else None
        self.lsqr_steps, self.progress = 0, [(0, math.inf)]  # steps and gap after each round
        self.n_iter, self.history, self.gap = 0, list[float](), float(self.best.gaps.max())
        self._look_below, self._least_rows, self._least_shift = rtol, 8 * min(m, self.n), 0.0

    def x(self, z: Array) -> Array:
        xp = self.A.backend.xp
        return xp.maximum(z[: self.n], 0) if self.variant.nonnegative else z[: self.n]

    def _feasible(self, z: Array) -> Array:
        """With damping, x keeps its negative part unseen: that is Hildreth's dual ascent."""
        return self.x(z) if self.variant.nonnegative and not self.variant.damp else z

    def _times(self, x: Array, v: Array) -> Array:
        Y = self.A.matmat(x)
        return Y + cast(self.variant.damp * v, Y.dtype) if self.variant.damp else Y

    def _adjoint_times(self, u: Array) -> Array:
        """For the system scaled to unit norm."""
        damp, back = self.variant.damp, double(self.A.rmatmat(u))
        return (joined([back, damp * u], -2) if damp else back) / math.hypot(self.size, damp)

    def _review(self, z: Array) -> Review:
        with phase("residual"):
            r = self.b - self._times(self.x(z), z[self.n :])
            sizes = to_host(lengths := norm(r, 0))
            gaps = sizes / self.goal
            if self.columns:
                slopes = norm(self.A.rmatmat(r / nonzero_or_one(lengths)), 0)
                gaps = np.minimum(gaps, to_host(slopes) / self.size)
        return Review(z, r, sizes, gaps)

    def _step(self, batch: int) -> None:
        dense, damp, x = self.A.backend.dense, self.variant.damp, self.z[: self.n]
        # The share of the residual that is noise grows as the residual falls to its level.
        shift = self._margin * self.rtol**2 / max(self.gap, self.rtol, 1e-300)
        shift = min(max(shift, self._least_shift), _MOST_SHIFT)

        def targets(rows: Array, weights: Array) -> Array:
            part = dense.gather(self.b, rows, weights)
            return part - conj(dense.gather(self.outside, rows, weights)) if self.columns else part

        if self.columns:
            self.columns.step(Point(self.outside, x[:0]), lambda *_: 0.0, 0.0, batch)
        point = Point(x, self.z[self.n :], self.variant.nonnegative and damp > 0)
        self.rows.step(point, targets, shift, batch)
        if self.variant.nonnegative and not damp:
            self.A.backend.xp.maximum(x, 0, out=x)

    def _estimate(self) -> float:
        """Of the gap, from the rows of the last step."""
        sizes = to_host(self.rows.residual_norms())
        total = float(np.linalg.norm(sizes))
        if self.columns:
            total = math.hypot(total, float(norm(self.outside)))
            sizes = sizes + to_host(self.columns.residual_norms()) / self.size
        self.history.append(total)
        return float((sizes / self.goal).max())

    def _project(self, max_iter: float, callback: Callable[[Array], Any] | None) -> None:
        """Steps for a sweep, or until their rows show that the residual is small or stuck."""
        size, m, gaps = self.rows.size, self.A.shape[0], list[float]()
        batched = self.rows.in_turn and not self.columns and not callback
        between = max(1, min(_ROWS_BETWEEN_LOOKS, 2 * self.n + 32) // size)
        may_solve = self.n_iter == 0 and size >= self.n > 1
        end = min(
            max_iter, self.n_iter + (1 if may_solve else -(-max(m, ROWS_IN_TURN * batched) // size))
        )
        while True:
            last = int(min(self.n_iter + between, end))
            while self.n_iter < last:
                self._step(batch := min(ROWS_IN_TURN, last - self.n_iter) if batched else 1)
                self.n_iter += batch
                if callback:
                    callback(self.x(self.z))
            if self.n_iter == end:
                return
            gaps.append(gap := self._estimate())
            self.gap = min(self.gap, gap)
            if gap <= self._look_below:
                self._look_below = gap / 2
                return
            if len(gaps) * between * size >= self._least_rows and gap > gaps[len(gaps) // 2] / 2:
                self._least_rows *= 2
                return

    def round(self, max_iter: float, callback: Callable[[Array], Any] | None) -> float:
        """Gives the least `rtol` that the best point so far meets."""
        start, self.z = self.z, self.A.backend.dense.copied(self.z)
        with phase("project"):
            self._project(max_iter, callback)
        found = self._review(self.z)
        if not (found.gaps <= self.rtol).all():
            self._adapt(found)
            found = self._accelerated(found, self.z - start) if self.acceleration else found
        self.z, self.gap = found.z, float(found.gaps.max())
        self.best = found if (found.gaps <= self.rtol).all() else _better(found, self.best)
        # The extended method's gap can stay level for long, while both of its halves converge.
        mark = min(self._estimate(), self.progress[-1][1]) if self.columns else self.best.gaps.max()
        self.progress.append((self.n_iter, float(mark)))
        self.history.append(float(np.linalg.norm(found.sizes)))
        return float(self.best.gaps.max())

    def _adapt(self, found: Review) -> None:
        """Blocks that amplify noise need more damping, and slow ones less, or more digits."""
        change = float((found.gaps / self.best.gaps).max(initial=0, where=found.gaps > self.rtol))
        self.rows.in_double |= change > 0.5
        if change > 0.8 and found.gaps.max() > 10 * self.rtol:  # so it is not noise that slows it
            self._margin /= 30
        if self.acceleration:
            shift = self._least_shift
            self._least_shift = min(max(100 * shift, 1e-4), 1.0) if change > 2 else shift / 2

    def finish_by_lsqr(self) -> float:
        """LSQR from the best point. It stays in the rows' span too, so it has the same limit."""
        n, scale = self.n, 1 / math.hypot(self.size, self.variant.damp)

        def with_back(u: Array) -> Sweep:
            return Sweep(u, self._adjoint_times(u), self.A.backend.dense.squared_norms(u, 0, 1.0))

        def sweep(v: Array, u: Array, c: Array) -> Sweep:
            return with_back(self._times(scale * v[:n], scale * v[n:]) + cast(c * u, u.dtype))

        goals = Goals(0 * self.goal, 0.9 * self.rtol * self.goal)
        start = with_back(self.best.residual)
        y, steps = lsqr(sweep, start, goals, Checkpoints(), _LSQR_STEPS, self.history)
        self.best = _better(self._review(self.best.z + scale * y), self.best)
        self.z, self.gap, self.lsqr_steps = self.best.z, float(self.best.gaps.max()), steps
        return self.gap

    def _accelerated(self, found: Review, move: Array) -> Review:
        assert self.acceleration is not None
        # The gradient takes out what the random order leaves in the strongest directions.
        gradient = self._adjoint_times(found.residual) / math.hypot(self.size, self.variant.damp)
        for direction in move, gradient:
            image = self._times(direction[: self.n], direction[self.n :])
            self.acceleration.remember(direction, image)
        z, residual = self.acceleration.improved(found.z, found.residual)
        sizes = to_host(norm(residual, 0))
        trial = Review(z, residual, sizes, sizes / self.goal)
        # Only a residual that was computed outright may end the iteration.
        if self.variant.nonnegative or (trial.gaps <= self.rtol).any():
            trial = self._review(self._feasible(z))
        return _better(trial, found)


def _better(new: Review, old: Review) -> Review:
    """Column by column."""
    # Near a least-squares solution residuals agree to rounding, and only the gap tells them apart.
    tied = abs(new.sizes - old.sizes) <= 1e-7 * old.sizes
    wins = np.where(tied, new.gaps <= old.gaps, new.sizes < old.sizes)
    on_host = (np.where(wins, a, b) for a, b in zip(new[2:], old[2:], strict=True))
    return Review(merged(wins, new.z, old.z), merged(wins, new.residual, old.residual), *on_host)


def _projector(A: Operator, variant: Variant, floor: float, key: Key) -> Any:
    if variant.sketch is not None:
        return SketchProjector(A, variant.sketch, variant.block_size, key)
    norms = entries_of(A).norms(axis=1)
    return RowProjector(A, norms, variant.block_size, variant.damp, floor, key)


def _frobenius_norm(A: Operator, rows: Any, key: Key) -> float:
    if isinstance(rows, RowProjector):
        return rows.total or 1.0
    Y = A.matmat(gaussian(A.backend, key.child("norm"), (A.shape[1], 16), A.dtype))
    finite_scale(Y, A.name)
    return float(norm(Y)) / 4 or 1.0
