"""A growing search space for the leading right singular vectors.

Only the basis on the short side is orthogonalized, so nothing with m rows has to be stored or
gathered, and an iteration reads a streamed matrix once. The price is that Ritz values come from
the Gram matrix T. Its squaring does no harm because the first block is the QR factor of a sketch:
the columns of A V then decrease like the singular values, and each entry of T is accurate
relative to its own two columns.
"""

import numpy as np

from gpurandla.backends import Array
from gpurandla.backends.arrays import adjoint, cast, double, norm, real_dtype
from gpurandla.linalg.orthonormalize import orthonormalize_residuals
from gpurandla.linalg.probes import Probes, outside
from gpurandla.linalg.spectral import gram_svd
from gpurandla.operators import Operator
from gpurandla.tracing import phase

PROBE_SAFETY = 10  # ten probes miss a square by this factor less than once in 5,000 times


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
        self._keeps_images = A.in_memory and not A.is_sparse
        self.V: Array = None
        self.T: Array = None
        self._kept: Array = None
        self._outside, self._removed = probes.sample, 0  # the probes, less so many columns of V

    @property
    def dimension(self) -> int:
        return 0 if self.V is None else int(self.V.shape[-1])

    def _joined(self, old: Array, new: Array) -> Array:
        return new if old is None else self.xp.concatenate([old, new], axis=-1)

    def gram(self, block: Array) -> Array:
        return self.scale * self.A.gram(self.scale * block)

    def _border(self, block: Array) -> Array:
        """The last columns of T, once `block` has joined V."""
        new = self.A.matmat(self.scale * block) if self._keeps_images else self.gram(block)
        self._kept = self._joined(self._kept, new)
        return self.dense.inner(self._kept if self._keeps_images else self.V, new)

    def _ritz(self) -> tuple[Array, Array]:
        # For single-precision data the double precision of T has digits to spare.
        is_double = real_dtype(self.A.dtype) == np.float64
        return gram_svd(self.T, (self.rank or self.dimension) if is_double else None)

    def extend(self, block: Array) -> None:
        """Add orthonormal columns that are orthogonal to V."""
        with phase("extend"):
            old, self.V = self.dimension, self._joined(self.V, block)
            border = self._border(block)
            if old:
                below = adjoint(border[..., :old, :])
                border = self._joined(self.xp.concatenate([self.T, below], axis=-2), border)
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
            return self._combine(self._kept, slice(count))
        return self.A.image(self.scale * self.vectors(count))

    def powered(self, which: slice) -> Array:
        """B^H B times some of the Ritz vectors."""
        kept = self._combine(self._kept, which)
        return self.scale * self.A.rmatmat(kept) if self._keeps_images else kept

    def residual_block(self, which: slice) -> Array:
        """New directions from the residuals of some Ritz vectors: a Krylov step for those."""
        room = self.A.shape[1] - self.dimension
        which = slice(max(which.start, which.stop - room), which.stop)
        R = self.powered(which)
        with phase("orthonormalize"):
            R -= self.dense.matmul(self.V, cast(self.T @ self.W[..., which], self.A.dtype))
            return orthonormalize_residuals(R, against=self.V)

    def restart(self, block: Array) -> None:
        self.V = self._kept = None
        self._outside, self._removed = self.probes.sample, 0
        self.extend(block)

    def compress(self, count: int) -> None:
        """Keep only the leading Ritz vectors: a thick restart."""
        self.V, self._kept = self.vectors(count), self._combine(self._kept, slice(count))
        self._outside, self._removed = self.probes.sample, 0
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
        return (
            self.xp.maximum(error, norm(self.s[..., rank:], -1)) if self.dimension > rank else error
        )
