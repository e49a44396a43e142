"""Column means and spreads, and the centred and scaled matrix, without a copy of the data."""

import functools
from typing import Any, NamedTuple

from gpurandla.backends import Array
from gpurandla.backends.arrays import (
    abs2,
    cast,
    conj,
    double,
    double_dtype,
    norm,
    real_dtype,
    unit_scale,
)
from gpurandla.operators.base import Operator, entries_of
from gpurandla.operators.blocked import Blocked, in_tiles
from gpurandla.operators.capabilities import rescue_scale
from gpurandla.operators.stored import Dense, Sparse, Stored, densified

# A rank-one correction loses the digits by which the means exceed the spread; allow about one.
_HARMLESS_MEAN = 10
_NARROW = 512  # columns up to which tiles cost nothing, and open the way to a Gram matrix


class Moments(NamedTuple):
    mean: Array
    spread: Array  # the norm of each centred column


def _shifted(block: Stored, shift: Array) -> tuple[Stored, Array]:
    """block - shift, where that keeps the block's storage, and the part of `shift` still owed.

    A sparse column is shifted only if it is full. Any other holds a zero, so its mean is within
    sqrt(m) times its spread.
    """
    if not isinstance(block, Sparse):
        return Dense(block.matrix - shift, block.name), 0 * shift
    xp, values = block.backend.xp, block.matrix.data
    if len(values) >= block.shape[0]:  # or there are too few entries for a full column
        columns = block.matrix.indices if block.matrix.format == "csr" else block.triplets()[2]
        full = xp.bincount(columns, minlength=len(shift)) == block.shape[0]
        if bool(full.any()):
            taken = xp.where(full, shift, 0)
            return block.with_values(values - taken[columns]), shift - taken
    return block.with_values(cast(values, shift.dtype)), shift


def column_moments(A: Operator) -> Moments:
    """One pass in float64, about the first row: that loses at most a factor m of precision."""
    entries_of(A)
    xp, m = A.backend.xp, A.shape[0]
    origin = double(densified(A.rows(xp.arange(1))))[0]

    def sums(scale: float) -> Array:
        def work(block: Any, _: int) -> Array:
            tile, owed = _shifted(block, origin)
            xp, rows, owed = tile.backend.xp, tile.shape[0], scale * owed
            first = scale * tile.T.matmat(xp.ones((rows, 1)))[:, 0]
            second = tile.squared_norms(0, scale) - 2 * (conj(owed) * first).real
            return xp.stack([first - rows * owed, second + rows * abs2(owed)])

        return A.blocks.sum(lambda block, _: in_tiles(block).blocks.sum(work))

    first, second = sums(1.0)
    if (scale := rescue_scale(float(second.real.max()), A.dtype)) != 1:
        first, second = sums(scale)
    unit_scale(float(second.real.max()), A.name)
    spread = xp.sqrt(xp.maximum(second.real - abs2(first) / m, 0)) / scale
    return Moments(origin + first / m / scale, spread)


class Centred(Operator):
    """(A - mean) * weights, by a rank-one correction of each product."""

    def __init__(self, A: Operator, mean: Array, weights: Array | None) -> None:
        super().__init__(A.shape, A.dtype, A.backend, A.name)
        self.original, self.passes = A.renamed(A.name), A.passes
        self.mean = cast(mean, A.dtype)
        self.weights = None if weights is None else cast(weights, real_dtype(A.dtype))[:, None]
        self.storage = "sparse" if A.storage == "sparse" else "implicit"

    def _weighted(self, X: Array) -> Array:
        return X if self.weights is None else self.weights * X

    def _product(self, X: Array) -> Array:
        X = self._weighted(X)
        Y = self.original.matmat(X)
        Y -= self.mean @ X
        return Y

    def _transposed_product(self, X: Array) -> Array:
        totals = cast(X.sum(axis=0, dtype=double_dtype(X.dtype)), X.dtype)
        return self._weighted(self.original.T.matmat(X) - self.mean[:, None] * totals)

    @functools.cached_property
    def _column_sums(self) -> Array:
        return self.original.T.matmat(self.backend.xp.ones((self.shape[0], 1)))[:, 0]

    def gram(self, X: Array) -> Array:
        """Beside sparse products, correcting the long side would be a good part of the cost."""
        if self.storage != "sparse":
            return super().gram(X)
        self.passes.count += 2
        X, sums = self._weighted(cast(X, self.dtype)), self._column_sums
        shifts = self.mean @ X
        left = conj(self.backend.xp.stack([sums, self.mean], axis=1))
        right = self.backend.xp.stack([shifts, sums @ X - self.shape[0] * shifts])
        return self._weighted(self.original.gram(X) - left @ right)

    def toarray(self) -> Array:
        self.passes.count += 1
        return self._weighted((self.original.toarray() - self.mean).T).T


def centred(A: Operator, mean: Array, weights: Array, spread: float) -> Operator:
    """(A - mean) * weights, given `spread`, the root-mean-square norm of one of its rows."""
    harmful = float(norm(mean * weights)) > _HARMLESS_MEAN * spread
    weights = None if bool((weights == 1).all()) else weights

    def centre(block: Any) -> Operator:
        if not (harmful and isinstance(block, Stored)):
            return Centred(block, mean, weights)
        rounded = cast(mean, block.dtype)
        shifted, owed = _shifted(block, rounded)
        return Centred(shifted, owed + (mean - rounded), weights)

    if harmful or (A.storage == "dense" and A.shape[1] <= _NARROW):
        A = in_tiles(A)
    return A.mapped(centre) if isinstance(A, Blocked) else centre(A)
