"""Blocks of Householder reflectors, applied in place by matrix products."""

from typing import NamedTuple

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import adjoint, conj, spans


class Reflector(NamedTuple):
    """H = I - V T V^H."""

    V: Array
    T: Array

    def apply(self, C: Array) -> None:
        """C <- H C, in bands of columns so that the temporary stays small."""
        device, Vh = backend_of(C).device, adjoint(self.V)
        by_columns = C.strides[0] < C.strides[1]

        def band(span: slice) -> None:
            part = C[:, span]
            W = self.T @ (Vh @ part)
            part -= (W.T @ self.V.T).T if by_columns else self.V @ W

        width = max(64, device.tile_bytes // (len(C) * C.itemsize))
        bands = 2 * -(-C.shape[1] // (2 * width))  # an even number shares out better
        device.map_pieces(band, list(spans(C.shape[1], -(-C.shape[1] // max(bands, 1)))))

    @property
    def H(self) -> "Reflector":
        return Reflector(self.V, adjoint(self.T))

    def apply_from_right(self, C: Array) -> None:
        Reflector(conj(self.V), self.T.T).apply(C.T)


def householder(panel: Array) -> tuple[Reflector, Array]:
    """H and a square R with panel = H [R; 0], for a panel with no more columns than rows."""
    backend, width = backend_of(panel), panel.shape[1]
    xp, identity = backend.xp, backend.xp.eye(width, dtype=panel.dtype)
    packed, tau = xp.linalg.qr(panel, mode="raw")
    V = packed.T
    R = xp.triu(V[:width])
    V[:width] = xp.tril(V[:width], -1) + identity
    coupling = identity + tau[:, None] * xp.triu(adjoint(V) @ V, 1)
    T = backend.dense.solve_triangular(coupling, xp.diag(tau))
    return Reflector(V, T), R


def accumulated(steps: list[tuple[Reflector, Array]], rows: int) -> Array:
    """The leading columns of the product of each reflector and its small rotation W."""
    first = steps[0][1]
    end = sum(len(W) for _, W in steps)
    Q = backend_of(first).xp.zeros((rows, end), dtype=first.dtype, order="F")
    for reflector, W in reversed(steps):
        start = end - len(W)
        Q[start:end, start:end], end = W, start
        reflector.apply(Q[start:, start:])
    return Q
