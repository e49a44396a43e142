"""Orthonormal bases by repeated, shifted Cholesky QR.

A round costs two products with Y and divides its condition number by about 1/sqrt(eps) (Fukaya,
Kannan, Nakatsukasa, Yamamoto and Yanagisawa). Columns that turn out to be dependent get noise as
large as the rounding error they already carry, which the next round turns into new directions. So
one path serves any rank, stacks and distributed arrays. Entries must be of moderate size.
"""

from typing import NamedTuple

import numpy as np

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import (
    abs2,
    adjoint,
    diagonal_of,
    epsilon,
)
from gpurandla.backends.keys import as_key
from gpurandla.operators import tall

_MAX_ROUNDS = 10
_CLEAN_GROWTH = 12  # a round that amplifies rounding errors by no more than this is the last
_ROUGH_GROWTH = 1000
_NOISE = as_key(0, "orthonormalize")


class Basis(NamedTuple):
    """Q = block @ mix, not yet multiplied out. `gram` is block^H block."""

    block: Array
    mix: Array
    gram: Array

    def times(self, W: Array = None) -> Array:
        mix = self.mix if W is None else self.mix @ W
        return tall.times(self.block, mix)


def _round(Y: Array, against: Array, caution: float) -> tuple[Basis, Array, Array]:
    """One Cholesky QR. Also gives each column's error growth, and whether it met the shift."""
    removed = 0.0
    if against is not None:
        overlap = tall.inner(against, Y)
        Y = Y - tall.times(against, overlap)
        removed = abs2(overlap).sum(axis=-2)
    G = tall.inner(Y, Y)
    xp = backend_of(G).xp
    # Lengths from before the projection, so that cancellation in it counts as growth.
    squares = diagonal_of(G).real + removed
    # A column too short to invert in its own precision counts as zero.
    lengths = xp.sqrt(xp.where(squares < float(np.finfo(Y.dtype).tiny), 1, squares))
    unit, identity = G / lengths[..., None] / lengths[..., None, :], xp.eye(G.shape[-1])
    distance = xp.sqrt(abs2(unit - identity).sum(axis=(-2, -1), keepdims=True))
    shift = caution * epsilon(Y.dtype) * distance
    X = backend_of(G).dense.inverse_cholesky(unit + shift * identity)
    overlaps = adjoint(X) @ X
    growth = diagonal_of(overlaps).real
    # Undo the shift to first order, or a last round would leave the columns a little short.
    X = X + X @ (shift * (xp.triu(overlaps) - identity * overlaps / 2))
    return Basis(Y, X / lengths[..., None], G), growth, growth * shift[..., 0] > 0.1


def orthonormal_basis(
    Y: Array, against: Array = None, allowed: float = _CLEAN_GROWTH, attempt: int = 0
) -> Basis:
    """The Q of Y = QR, after Y has lost its part in the orthonormal columns `against`."""
    if attempt == _MAX_ROUNDS:
        raise np.linalg.LinAlgError("a block could not be orthonormalized; is the input finite?")
    basis, growth, dependent = _round(Y, against, caution=4.0)
    backend = backend_of(growth)
    xp, excess = backend.xp, (growth - 1).sum(axis=-1)
    worst, any_dependent = backend.device.to_host(xp.stack([excess.max(), dependent.any() * 1.0]))
    if worst <= allowed:
        return basis
    if np.isnan(worst):  # rounding in the Gram matrix outgrew the shift
        basis, growth, dependent = _round(Y, against, caution=1e3)
        any_dependent = True
    Q = basis.times()
    if any_dependent:
        size = epsilon(Y.dtype) * xp.sqrt(growth / Y.shape[-2]) * dependent
        Q = tall.with_noise(Q, _NOISE.child("round", attempt), size)
    if Y.ndim == 2:
        return orthonormal_basis(Q, against, allowed, attempt + 1)
    # In a stack only the members that need it go round again.
    (again,) = xp.nonzero(~(excess <= allowed))
    better = orthonormal_basis(
        Q[again], None if against is None else against[again], allowed, attempt + 1
    )
    identity = xp.broadcast_to(xp.eye(Y.shape[-1], dtype=basis.mix.dtype), basis.mix.shape)
    whole = Basis(Q, identity.copy(), identity.copy())
    for target, part in zip(whole, better, strict=True):
        target[again] = part
    return whole


def orthonormalize(Y: Array, against: Array = None) -> Array:
    return orthonormal_basis(Y, against).times()


def orthonormalize_roughly(Y: Array) -> Array:
    """Good enough for a block that is only to be multiplied again, and usually in one round."""
    return orthonormal_basis(Y, None, _ROUGH_GROWTH).times()


def orthonormalize_residuals(R: Array, against: Array) -> Array:
    """The same for columns that are orthogonal to `against` but for rounding.

    They are far from orthogonal to each other, so the first of their rounds need not project.
    """
    basis, _, _ = _round(R, None, caution=4.0)
    xp = backend_of(R).xp
    usable = xp.isfinite(basis.mix).all(axis=(-2, -1), keepdims=True)
    return orthonormalize(tall.times(R, xp.where(usable, basis.mix, xp.eye(R.shape[-1]))), against)


def factor(Y: Array) -> tuple[Basis, Array]:
    """Q and R = Q^H Y, with R in double precision."""
    basis = orthonormal_basis(Y)
    overlap = basis.gram if basis.block is Y else tall.inner(basis.block, Y)
    return basis, adjoint(basis.mix) @ overlap
