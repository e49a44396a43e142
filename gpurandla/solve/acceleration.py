"""The combination of an iteration's last few moves that leaves the least residual."""

from collections import deque

from gpurandla.backends import Array, backend_of
from gpurandla.backends.arrays import cast, epsilon, norm, over, real_dtype


class MinimalResidual:
    """Truncated GCR (Eisenstat, Elman and Schultz), on each column of a block at once."""

    def __init__(self, depth: int) -> None:
        self._moves: deque[tuple[Array, Array]] = deque(maxlen=depth)  # their images orthonormal

    def remember(self, move: Array, image: Array) -> None:
        before = norm(image, 0)
        for old_move, old_image in self._moves:
            overlap = backend_of(move).dense.column_dots(old_image, image)
            move, image = move - overlap * old_move, image - cast(overlap, image.dtype) * old_image
        # What is left of a move that repeats the others is rounding error.
        length = norm(image, 0)
        factor = over(length > epsilon(image.dtype) ** 0.5 * before, length)
        self._moves.append((factor * move, cast(factor, real_dtype(image.dtype)) * image))

    def improved(self, x: Array, residual: Array) -> tuple[Array, Array]:
        """A better x, and its residual."""
        for move, image in self._moves:
            length = backend_of(x).dense.column_dots(image, residual)
            x, residual = x + length * move, residual - cast(length, image.dtype) * image
        return x, residual
