"""Subsampled fast transforms: permute, flip signs, transform, keep d outputs.

The input is padded with zeros to N = length * groups entries, and position i1 * groups + i2 goes
to short transform i2. Only the d sampled outputs are then assembled from the short transforms.
The random permutation is not in the classical definitions. Without it a matrix whose weight sits
in a few adjacent rows meets only a few distinct sign patterns, and loses rank.
"""

import math
from abc import abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpurandla.backends import Array, Backend
from gpurandla.backends.arrays import cast, real_dtype, spans
from gpurandla.backends.keys import Key, Rng
from gpurandla.backends.protocol import Chains, PrunedTransform
from gpurandla.backends.sampling import permutation, uniform
from gpurandla.operators import Dense, Operator
from gpurandla.operators.stored import Stored
from gpurandla.sketches.base import Sketch

_CHAIN_LENGTH = 32


class _Draws(NamedTuple):
    rows: Array  # the input row at each position
    positions: Array  # the inverse of `rows`
    signs: Array  # of each position
    outputs: Array


class _Subsampled(Sketch):
    _hartley: ClassVar[bool]

    def __init__(self, d: int, n: int, *, rng: Rng = None) -> None:
        super().__init__(d, n, rng=rng)
        # A power of four near d balances the two stages; 256 fills a GPU's shared memory.
        self._length = next((size for size in (4, 16, 64) if self.shape[0] <= size), 256)
        self._groups = self._count_groups(-(-max(self.shape) // self._length))
        self._size = self._length * self._groups
        self._draws: dict[str, _Draws] = {}
        self._whole: dict[Any, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_draws": {}, "_whole": {}}

    def _count_groups(self, needed: int) -> int:
        return needed

    @abstractmethod
    def _entries(self, xp: Any, positions: Array, outputs: Array) -> Array:
        """Entries of the long transform, whose squares average 1."""

    @abstractmethod
    def _combination(self, xp: Any, groups: Array, outputs: Array) -> tuple[Array, Array]:
        """The picks and weights that assemble `outputs` from the short transforms."""

    def _drawn(self, backend: Backend) -> _Draws:
        if backend.name not in self._draws:
            key, size = self._key, self._size
            rows = permutation(backend, key.child("rows"), size)
            positions = backend.xp.empty_like(rows)
            positions[rows] = backend.xp.arange(size)
            signs = backend.random.table(key.child("signs"), "sign", (size, 1), np.float64)
            outputs = permutation(backend, key.child("outputs"), size)[: self.shape[0]].copy()
            self._draws[backend.name] = _Draws(rows, positions, signs[:, 0], outputs)
        return self._draws[backend.name]

    def _columns(self, backend: Backend, span: slice, dtype: Any) -> Array:
        draws = self._drawn(backend)
        positions = draws.positions[span, None]
        entries = self._entries(backend.xp, positions, draws.outputs)
        return cast(entries * (draws.signs[positions] * self.shape[0] ** -0.5), dtype)

    def _has_kernel(self, block: Operator) -> bool:
        return isinstance(block, Dense) and not block.batch and block.shape[0] == self.shape[1]

    def _kernel(self, block: Stored, start: int) -> Array:
        return self._transform(block.backend, block.read())

    def _transform(self, backend: Backend, A: Array) -> Array:
        xp, draws, dtype = backend.xp, self._drawn(backend), real_dtype(A.dtype)
        (d, n), slots = self.shape, xp.arange(self._length)
        angles = slots[: self._length // 2] * (2 * math.pi / self._length)
        twiddles = cast(xp.stack([xp.cos(angles), xp.sin(angles)], axis=1), dtype)
        if self._hartley:
            bits = xp.arange(self._length.bit_length() - 1)
            slots = (((slots[:, None] >> bits) & 1) << bits[::-1]).sum(axis=1)

        def part(span: slice) -> Array:
            groups = xp.arange(span.start, span.stop)[:, None]
            positions = slots * self._groups + groups
            rows, signs = draws.rows[positions], cast(draws.signs[positions], dtype)
            picks, weights = self._combination(xp, groups, draws.outputs)
            sources, weights = xp.where(rows < n, rows, -1), cast(weights * d**-0.5, dtype)
            plan = PrunedTransform(self._hartley, sources, signs, picks, weights, twiddles)
            return backend.sketch.transform(plan, A)

        first, *others = spans(self._groups, backend.device.tile_bytes // (8 * d))
        return sum(map(part, others), part(first))


class SRFT(_Subsampled):
    """A d x n subsampled randomized Fourier transform, in its real (Hartley) form.

    As accurate as a Gaussian sketch in range finding. An entry of a dense A costs
    O(log d + d/256) flops; sparse input meets explicit columns, at 2d flops an entry.

    Examples
    --------
    >>> S = gr.SRFT(16, 64, rng=0).toarray()
    >>> np.allclose(S @ S.T, 4 * np.eye(16))
    True
    """

    _hartley = True

    def _angles(self, positions: Array, outputs: Array) -> Array:
        return (positions * outputs % self._size) * (2 * math.pi / self._size)

    def _entries(self, xp: Any, positions: Array, outputs: Array) -> Array:
        return math.sqrt(2) * xp.sin(self._angles(positions, outputs) + math.pi / 4)

    def _combination(self, xp: Any, groups: Array, outputs: Array) -> tuple[Array, Array]:
        picks = xp.stack([outputs % self._length, -outputs % self._length], axis=1)
        angles = self._angles(groups, outputs)
        return picks, xp.stack([xp.cos(angles), xp.sin(angles)], axis=2)


class SRHT(_Subsampled):
    """A d x n subsampled randomized Hadamard transform, padded to a power of two.

    Accuracy and cost are those of `SRFT`, and every entry is +-1/sqrt(d).

    Examples
    --------
    >>> np.unique(gr.SRHT(16, 100, rng=0).toarray())
    array([-0.25,  0.25])
    """

    _hartley = False

    def _count_groups(self, needed: int) -> int:
        return 1 << (needed - 1).bit_length()

    def _entries(self, xp: Any, positions: Array, outputs: Array) -> Array:
        parity: Array = positions & outputs
        for shift in (32, 16, 8, 4, 2, 1):
            if self._size >> shift:
                parity ^= parity >> shift
        return 1.0 - 2.0 * (parity & 1)

    def _combination(self, xp: Any, groups: Array, outputs: Array) -> tuple[Array, Array]:
        picks, weights = outputs // self._groups, self._entries(xp, groups, outputs)
        return xp.stack([picks, picks], axis=1), xp.stack([weights, 0 * weights], axis=2)


class Givens(SRFT):
    """A d x n sketch that mixes by two rounds of random rotation chains, then applies an SRFT.

    After Rokhlin and Tygert, but each round runs many chains of 32 rows in place of one long
    chain, so that they proceed in parallel. It adds 12 flops an entry to the cost of `SRFT`.

    Examples
    --------
    >>> S = gr.Givens(16, 64, rng=0).toarray()
    >>> np.allclose(S @ S.T, 4 * np.eye(16))
    True
    """

    def _chains(self, backend: Backend, key: Key, dtype: Any) -> Chains:
        xp, n = backend.xp, self.shape[1]
        rows = xp.full(-(-n // _CHAIN_LENGTH) * _CHAIN_LENGTH, -1, dtype=np.int64)
        rows[:n] = permutation(backend, key.child("rows"), n)
        angles = 2 * math.pi * uniform(backend, key.child("angles"), len(rows))
        angles = angles.reshape(-1, _CHAIN_LENGTH)[:, 1:]
        rotations = xp.stack([xp.cos(angles), xp.sin(angles)], axis=2)
        return Chains(rows.reshape(-1, _CHAIN_LENGTH), cast(rotations, dtype))

    def _rounds(self, backend: Backend, dtype: Any) -> list[Chains]:
        return [self._chains(backend, self._key.child("chains", i), dtype) for i in range(2)]

    def _columns(self, backend: Backend, span: slice, dtype: Any) -> Array:
        # The chains tie all columns together, so the whole matrix is kept until its last tile.
        tag, xp = (backend.name, np.dtype(dtype)), backend.xp
        if (columns := self._whole.get(tag)) is None:
            columns = super()._columns(backend, slice(0, self.shape[1]), dtype)
            for rows, rotations in reversed(self._rounds(backend, dtype)):
                # Run backwards, a chain is its own transpose.
                backwards = Chains(*(xp.ascontiguousarray(x[:, ::-1]) for x in (rows, rotations)))
                columns = backend.sketch.rotate(backwards, columns)
        self._whole = {tag: columns} if span.stop < self.shape[1] else {}
        return columns[span]

    def _kernel(self, block: Stored, start: int) -> Array:
        backend, A = block.backend, block.read()
        rounds, parts = self._rounds(backend, real_dtype(A.dtype)), []
        for span in spans(A.shape[1], max(16, backend.device.tile_bytes // len(A))):
            tile = A[:, span]
            for chains in rounds:
                tile = backend.sketch.rotate(chains, tile)
            parts.append(self._transform(backend, tile))
        return backend.xp.concatenate(parts, axis=1)
