"""A growing search space, and its Rayleigh-Ritz step.

Only the basis on the short side is orthogonalized, so nothing with m rows has to be stored or
gathered, and an iteration reads a streamed matrix once. The price is that Ritz values come from
the Gram matrix T. Its squaring does no harm because the first block is the QR factor of a sketch:
the columns of A V then decrease like the singular values, and each entry of T is accurate
relative to its own two columns.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gpurandla.backends import Array, backend_of, to_host
from gpurandla.backends.arrays import (
    adjoint,
    cast,
    diagonal_of,
    double,
    epsilon,
    joined,
    moved,
    norm,
    transpose,
)
from gpurandla.backends.keys import Key
from gpurandla.backends.protocol import Eigenpairs
from gpurandla.backends.small import where_cheapest
from gpurandla.linalg.hermitian import wanted_first
from gpurandla.linalg.probes import PROBES, Probes, residual_probes
from gpurandla.operators import Operator, tall
from gpurandla.search.goal import Values, Which
from gpurandla.tracing import phase

FULL_RESOLUTION = 1e4 * epsilon(np.float64)  # of Ritz values, beyond which nothing is gained


class _Columns:
    """A matrix or stack that gains columns, with room to spare so that it is seldom copied."""

    def __init__(self, first: Array, most: int) -> None:
        self.matrix, self._room, self._most = first, first, most

    def append(self, new: Array) -> None:
        backend, old = backend_of(new), self.matrix.shape[-1]
        width = old + new.shape[-1]
        if width > self._room.shape[-1]:
            spare = 2 * new.shape[-1] if new.ndim == 2 else 0
            shape = (*new.shape[:-2], max(width, min(width + spare, self._most)), new.shape[-2])
            self._room = transpose(backend.xp.empty(shape, dtype=new.dtype))
            backend.dense.assign(self._room[..., :old], self.matrix)
        backend.dense.assign(self._room[..., old:width], new)
        self.matrix = self._room[..., :width]


class SearchSpace(ABC):
    """An orthonormal V and T = V^H M V, where M is B^H B, or B if Hermitian, and B = scale * A.

    After `solve`, the columns of V W are the Ritz vectors, `values` their Ritz values, the
    wanted first, and `residuals` estimates |M v - value v| for each. For a Gaussian Omega that
    norm is about |Omega^H (M v - value v)|, and Omega^H M V is known from the products that made T.
    """

    power = 2  # of B in M
    which: Which = "LM"

    def __init__(self, A: Operator, probes: Probes, key: Key, most: int) -> None:
        self.A, self.probes, self.scale, self.most = A, probes, probes.scale, most
        self.dense, self.Omega = A.backend.dense, residual_probes(A, key)
        self.power_steps = self.krylov_steps = 0
        self.dimension = self.last = 0  # the columns of V, and those of its last block
        self._is_steep = False

    @abstractmethod
    def _product(self, block: Array) -> Array:
        """What is kept beside each block of V."""

    @abstractmethod
    def _powered(self, kept: Array) -> Array:
        """M X, from what is kept beside X."""

    def _partners(self) -> tuple[Array, Array]:
        """Their inner products with what is kept are Omega^H M V and V^H M V."""
        return self.Omega, self.V

    def _eigenpairs(self, T: Array, graded: bool) -> Eigenpairs:
        return backend_of(T).dense.gram_eigh(T, graded)

    def _scaled(self, X: Array) -> Array:
        return X if self.scale == 1 else self.scale * X

    @property
    def V(self) -> Array:
        return self._basis.matrix

    @property
    def s(self) -> Values:
        """The estimates of B's singular values."""
        return np.asarray(abs(self.values) ** (1 / self.power))

    @property
    def top(self) -> Values:
        """The estimate of B's norm."""
        return np.asarray(self.s.max(axis=-1, keepdims=True))

    @property
    def is_complete(self) -> bool:
        return self.dimension == self.A.shape[1]

    def apply(self, block: Array) -> Array:
        """M @ block, of which nothing is kept."""
        return self._powered(self._product(block))

    def restart(self, block: Array, kept: Array | None = None) -> None:
        """Let these orthonormal columns be the whole basis."""
        with phase("extend"):
            kept = self._product(block) if kept is None else kept
        self._basis, self._kept = _Columns(block, self.most), _Columns(kept, self.most)
        self.dimension = self.last = block.shape[-1]
        self._known, self._solved = 0, False

    def extend(self, block: Array) -> None:
        """Add orthonormal columns that are orthogonal to V."""
        with phase("extend"):
            self._kept.append(self._product(block))
            self._basis.append(block)
        self.last, self._solved = block.shape[-1], False
        self.dimension += self.last

    def _project(self) -> None:
        """Bring H = [Omega^H V; Omega^H M V; T] up to date, where it is solved soonest."""
        old, d, top = self._known, self.dimension, 2 * PROBES
        new, inner = self._kept.matrix[..., old:], self.dense.inner
        parts = [inner(self.Omega, self.V[..., old:]), *(inner(X, new) for X in self._partners())]
        border = where_cheapest(joined(parts, -2), d)
        if old:
            backend = backend_of(border)
            H = backend.xp.empty((*border.shape[:-1], d), dtype=border.dtype)
            backend.dense.assign(H[..., old:], border)
            backend.dense.assign(H[..., : top + old, :old], backend.device.to_device(self._H))
            backend.dense.assign(
                H[..., top + old :, :old], adjoint(border[..., top : top + old, :])
            )
        self._H: Array = H if old else border
        self._known = d

    def solve(self, count: int, tolerance: float) -> None:
        """The Rayleigh-Ritz step, with the leading `count` values good to a relative `tolerance`.

        A plain eigensolver errs by eps times the largest value. Only where that is too much does
        the dearer one run, which is accurate on graded matrices.
        """
        if self._known < self.dimension:
            self._project()
        if not self._solved:
            self._solve()
        if not self.resolves(count, tolerance):
            self._is_steep = True
            self._solve()

    def resolves(self, count: int, tolerance: float = FULL_RESOLUTION) -> bool:
        # Beside single-precision data, the double precision of T has digits to spare.
        if self._is_graded or epsilon(self.A.dtype) > 1e-8:
            return True
        noise = epsilon(np.float64) * self.values[..., 0]
        return not (noise > tolerance * self.values[..., count - 1]).any()

    def is_badly_graded(self, count: int, accuracy: float) -> bool:
        """Whether an unlucky start left a column so long that its rounding shows in a value."""
        s, eps = self.s[..., :count], epsilon(self.A.dtype)
        longest = np.maximum(16 * s * self.top, accuracy / 5 / eps * s**2)  # squared
        if self.power == 1 or (longest >= self.top**2).all():
            return False
        squares = to_host(diagonal_of(self._H[..., 2 * PROBES :, :])).real[..., :count]
        return bool((squares > np.maximum(longest, 16 * eps * self.top**2)).any())

    def _solve(self) -> None:
        with phase("rayleigh_ritz"):
            H, backend = self._H, backend_of(self._H)
            T, P = H[..., 2 * PROBES :, :], H[..., PROBES : 2 * PROBES, :]
            values, self.W, self._is_graded = self._eigenpairs(T, self._is_steep)
            # Omega^H (M V - V T): taking off all of T also takes off the rounding along V.
            P = backend.dense.minus_product(P, H[..., :PROBES, :], T)
            residuals = norm(backend.dense.matmul(P, self.W), -2)
            report = joined([values, residuals], -1)
            self.values, self.residuals = np.split(to_host(report), 2, axis=-1)
            self.values = np.maximum(self.values, 0) if self.power == 2 else self.values
            self._solved = True

    def final_residuals(self, count: int, X: Array | None) -> Values:
        """For the combinations X of the leading Ritz vectors, with what the eigensolver left."""
        if X is None and self.resolves(count):
            return self.residuals[..., :count]
        W = self.W[:, :count] if X is None else tall.times(self.W[:, :count], X)
        HW = (dense := backend_of(W).dense).matmul(self._H, W)
        inside = dense.inner(W, HW[2 * PROBES :])
        probed = dense.minus_product(HW[PROBES : 2 * PROBES], HW[:PROBES], inside)
        return np.asarray(to_host(norm(probed, 0)))

    def _coordinates(self, which: slice) -> Array:
        return moved(self.W[..., which], self.A.backend, self.A.dtype)

    def vectors(self, count: int) -> Array:
        return self.dense.matmul(self.V, self._coordinates(slice(count)))

    def images(self, count: int) -> Any:
        """B @ vectors(count), as a tall factor."""
        return self.A.image(self._scaled(self.vectors(count)))

    def powered_vectors(self, which: slice) -> Array:
        """M times some of the Ritz vectors."""
        return self._powered(self.dense.matmul(self._kept.matrix, self._coordinates(which)))

    def powered_last(self, count: int) -> Array:
        """M times the last columns of V."""
        return self._powered(self._kept.matrix[..., self.dimension - count :])

    def compress(self, count: int) -> None:
        """Keep only the leading Ritz vectors: a thick restart (Wu and Simon)."""
        H, W = self._H, self._coordinates(slice(count))
        self.restart(*(self.dense.matmul(X, W) for X in (self.V, self._kept.matrix)))
        backend, W = backend_of(H), double(cast(self.W[..., :count], self.A.dtype))
        H = backend.dense.matmul(H, W)
        T = backend.dense.inner(W, H[..., 2 * PROBES :, :])
        H = joined([H[..., : 2 * PROBES, :], T], -2)
        self._H, self._known = where_cheapest(H, count), count


class GramSpace(SearchSpace):
    """Keeps B^H B V, which a stream gives in one read."""

    def _product(self, block: Array) -> Array:
        return self._scaled(self.A.gram(self._scaled(block)))

    def _powered(self, kept: Array) -> Array:
        return kept


class ImageSpace(SearchSpace):
    """Keeps B V. Omega rides on the first product, and Omega^H M V is (B Omega)^H (B V)."""

    _B_Omega: Array | None = None

    def _product(self, block: Array) -> Array:
        if self._B_Omega is not None:
            return self.A.matmat(self._scaled(block))
        both, width = self.A.matmat(self._scaled(joined([block, self.Omega], -1))), block.shape[-1]
        self._B_Omega = self.dense.copied(both[..., width:])
        return both[..., :width]

    def _powered(self, kept: Array) -> Array:
        return self._scaled(self.A.rmatmat(kept))

    def _partners(self) -> tuple[Array, Array]:
        assert self._B_Omega is not None
        return self._B_Omega, self._kept.matrix

    def images(self, count: int) -> Array:
        return self.dense.matmul(self._kept.matrix, self._coordinates(slice(count)))


class HermitianSpace(GramSpace):
    """Keeps B V, and one product makes a Krylov step."""

    power = 1

    def __init__(self, A: Operator, probes: Probes, key: Key, most: int, which: Which) -> None:
        super().__init__(A, probes, key, most)
        self.which = which

    def _product(self, block: Array) -> Array:
        return self.A.matmat(self._scaled(block))

    def _eigenpairs(self, T: Array, graded: bool) -> Eigenpairs:
        # Nothing is squared, so nothing is lost.
        return Eigenpairs(*wanted_first(T, self.which), graded=True)
