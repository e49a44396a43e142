"""A growing search space for the leading right singular vectors.

Only the basis on the short side is orthogonalized, so nothing with m rows has to be stored or
gathered, and an iteration reads a streamed matrix once. The price is that Ritz values come from
the Gram matrix T. Its squaring does no harm because the first block is the QR factor of a sketch:
the columns of A V then decrease like the singular values, and each entry of T is accurate
relative to its own two columns.
"""

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import adjoint, cast, double, epsilon, norm, real_dtype
from gpurandla.linalg.orthonormalize import orthonormalize_residuals
from gpurandla.linalg.probes import Probes, outside
from gpurandla.linalg.spectral import gram_svd
from gpurandla.operators import Operator
from gpurandla.tracing import phase

PROBE_SAFETY = 10  # ten probes miss a square by this factor less than once in 5,000 times


class _Columns:
    """A matrix that gains columns, with room to spare so that it is seldom copied."""

    def __init__(self, first: Array) -> None:
        self.matrix = self._room = first

    def append(self, new: Array) -> None:
        if self.matrix is None:
            self.matrix = self._room = new
            return
        xp, old = backend_of(new).xp, self.matrix.shape[-1]
        width = old + new.shape[-1]
        if new.ndim > 2:  # CuPy would copy a stack with gaps for each product
            self.matrix = xp.concatenate([self.matrix, new], axis=-1)
            return
        if width > self._room.shape[1]:
            spare = 2 * new.shape[1] if self._room is self.matrix else 0  # few need a fifth block
            self._room = xp.empty((len(new), width + spare), dtype=new.dtype, order="F")
            self._room[:, :old] = self.matrix
        self._room[:, old:width] = new
        self.matrix = self._room[:, :width]


class Subspace:
    """An orthonormal V and T = (B V)^H (B V), for B = scale * A.

    `s` and `W` are the singular values and right vectors of B V, of which the leading `rank` (all,
    for None) are accurate however small.
    """

    stride = 1  # the steps over which progress is measured

    def __init__(self, A: Operator, probes: Probes, rank: int | None = None) -> None:
        self.A, self.probes, self.scale, self.rank = A, probes, probes.scale, rank
        self.xp, self.dense = A.backend.xp, A.backend.dense
        # Keeping B V saves two products. Where they are cheap or come in one pass, keep B^H B V.
        self._keeps_images = A.blocks.in_memory and A.storage != "sparse"
        self.T: Array = None
        self._reset(None, None)

    def _reset(self, V: Array, kept: Array) -> None:
        self._basis, self._kept = _Columns(V), _Columns(kept)
        self._outside, self._removed = self.probes.sample, 0  # less so many columns of V

    @property
    def V(self) -> Array:
        return self._basis.matrix

    @property
    def dimension(self) -> int:
        return 0 if self.V is None else int(self.V.shape[-1])

    def _scaled(self, X: Array) -> Array:
        return X if self.scale == 1 else self.scale * X

    def gram(self, block: Array) -> Array:
        return self._scaled(self.A.gram(self._scaled(block)))

    def _border(self, block: Array) -> Array:
        """The last columns of T, once `block` has joined V."""
        new = self.A.matmat(self._scaled(block)) if self._keeps_images else self.gram(block)
        self._kept.append(new)
        return self.dense.inner(self._kept.matrix if self._keeps_images else self.V, new)

    def _ritz(self) -> tuple[Array, Array]:
        # For single-precision data the double precision of T has digits to spare.
        is_double = real_dtype(self.A.dtype) == np.float64
        return gram_svd(self.T, (self.rank or self.dimension) if is_double else None)

    def extend(self, block: Array) -> None:
        """Add orthonormal columns that are orthogonal to V."""
        with phase("extend"):
            old = self.dimension
            self._basis.append(block)
            border = self._border(block)
            if old:
                left = self.xp.concatenate([self.T, adjoint(border[..., :old, :])], axis=-2)
                border = self.xp.concatenate([left, border], axis=-1)
            self.T = border
        with phase("rayleigh_ritz"):
            self.s, self.W = self._ritz()

    def _combine(self, X: Array, which: slice) -> Array:
        return self.dense.matmul(X, cast(self.W[..., which], self.A.dtype))

    def vectors(self, count: int) -> Array:
        return self._combine(self.V, slice(count))

    def images(self, count: int) -> Array:
        """B @ vectors(count)."""
        if self._keeps_images:
            return self._combine(self._kept.matrix, slice(count))
        return self.A.image(self._scaled(self.vectors(count)))

    def powered(self, which: slice) -> Array:
        """B^H B times some of the Ritz vectors."""
        kept = self._combine(self._kept.matrix, which)
        return self._scaled(self.A.rmatmat(kept)) if self._keeps_images else kept

    def residual_block(self, which: slice) -> Array:
        """New directions from the residuals of some Ritz vectors: a Krylov step for those."""
        room = self.A.shape[1] - self.dimension
        which = slice(max(which.start, which.stop - room), which.stop)
        R = self.powered(which)
        with phase("orthonormalize"):
            R -= self.dense.matmul(self.V, cast(self.T @ self.W[..., which], self.A.dtype))
            return orthonormalize_residuals(R, against=self.V)

    def restart(self, block: Array) -> None:
        self._reset(None, None)
        self.extend(block)

    def compress(self, count: int) -> None:
        """Keep only the leading Ritz vectors: a thick restart."""
        self._reset(self.vectors(count), self._combine(self._kept.matrix, slice(count)))
        W = double(cast(self.W[..., :count], self.A.dtype))
        self.T, self.s = adjoint(W) @ self.T @ W, self.s[..., :count]
        self.W = self.xp.broadcast_to(self.xp.eye(count, dtype=W.dtype), self.T.shape)

    def outside(self) -> Array:
        """The probes of what V leaves out of B."""
        if self._removed < self.dimension:
            self._outside = outside(self._outside, self.V[..., self._removed :])
            self._removed = self.dimension
        return self._outside

    def headroom(self, count: int) -> Array:
        """How far each of the leading Ritz values can still rise, by Weyl's inequality."""
        s, rest = self.s[..., :count], norm(self.outside(), (-2, -1))[..., None]
        return self.xp.sqrt(s**2 + PROBE_SAFETY * rest**2) - s

    def checked_error(self, left: Array, right: Array) -> Array:
        """Estimates |B - left @ right|_F, of which the Ritz values left out are a sure part."""
        error, rank = self.probes.distance(left, right), right.shape[-2]
        if self.dimension == rank:
            return error
        noise = 8 * epsilon(self.A.dtype) * self.s[..., :1] ** 2  # what squaring can leave in them
        sure = self.xp.maximum(self.s[..., rank:] ** 2 - noise, 0).sum(axis=-1)
        return self.xp.maximum(error, self.xp.sqrt(sure))
