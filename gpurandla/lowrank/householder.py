"""Blocks of Householder reflectors, applied in place by matrix products."""

from typing import NamedTuple

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import adjoint, conj, spans


class Reflector(NamedTuple):
    """H = I - V T V^H."""

    V: Array
    T: Array

    def apply(self, C: Array) -> None:
        """C <- H C, with the columns shared between threads."""
        backend, Vh = backend_of(C), adjoint(self.V)

        def band(span: slice) -> None:
            part = C[:, span]
            backend.dense.subtract_product(part, self.V, self.T @ (Vh @ part))

        width = max(64, -(-C.shape[1] // backend.device.lanes()))
        backend.device.map_pieces(band, list(spans(C.shape[1], width)))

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
