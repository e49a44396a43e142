"""A matrix that passes through the device a block of rows at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from gpurandla.backends import Array, Backend, get_backend, to_host
from gpurandla.backends.arrays import spans
from gpurandla.io.limits import format_size
from gpurandla.io.sources import Source
from gpurandla.operators.blocked import Sequential
from gpurandla.operators.capabilities import Work
from gpurandla.operators.read_ahead import read_ahead
from gpurandla.operators.stored import Dense, Sparse, Stored

_COPIES = 4  # of a block: two buffers, and as much again for temporaries
_TILES_PER_BLOCK = 4  # larger blocks gain nothing, and delay the first product


class Streamed(Sequential):
    def __init__(
        self,
        source: Source,
        dtype: Any,
        backend: Backend,
        memory: int,
        block_rows: int | None,
        progress: bool,
    ) -> None:
        super().__init__(source.shape, dtype, backend)
        self.source, self.memory, self.progress = source, memory, progress
        self.storage = "dense" if source.nnz is None else "sparse"
        self.nnz = self.nnz if source.nnz is None else source.nnz
        m, n = self.shape
        entries = n if source.nnz is None else 1 + 2 * source.nnz // m  # an entry and its index
        self._row_bytes = entries * self.dtype.itemsize
        largest = _TILES_PER_BLOCK * backend.device.tile_bytes
        self.block_rows = min(m, block_rows or max(1, largest // self._row_bytes))
        self.reserve(0)

    def reserve(self, size: int) -> None:
        if (needed := size + _COPIES * self._row_bytes) > self.memory:
            raise ValueError(
                f"memory={format_size(self.memory)} is too small: this needs at least "
                f"{format_size(needed)}"
                + f", {format_size(size)} of it for the factors"
                * bool(size)
            )
        self.block_rows = min(self.block_rows, (self.memory - size) // (_COPIES * self._row_bytes))

    def _on_device(self, matrix: Any) -> Stored:
        if self.storage == "dense":
            return Dense(self.backend.device.to_device(np.asarray(matrix, self.dtype)), self.name)
        moved = self.backend.device.to_device(
            get_backend("cpu").sparse.compressed(matrix, self.dtype)
        )
        return Sparse(moved, self.name, canonical=False)

    def _blocks(self, first: int) -> Any:
        """Generates the blocks from row `first` on. A thread reads one block ahead."""
        (m, n), step = self.shape, self.block_rows
        parts = [slice(first + s.start, first + s.stop) for s in spans(m - first, step)]
        with ExitStack() as stack:
            handle = stack.enter_context(self.source.open())
            if self.storage == "dense":
                staging = stack.enter_context(
                    closing(self.backend.device.double_buffer((step, n), self.dtype))
                )

            def read(i: int) -> Any:
                rows = parts[i]
                try:
                    if self.storage != "dense":
                        return handle[rows]
                    buffer = staging.buffer(i % 2)[: rows.stop - rows.start]
                    return self.source.read_into(handle, rows.start, buffer)
                except MemoryError:
                    raise
                except Exception as error:
                    where = f"rows {rows.start} to {rows.stop - 1} of {self.source.name}"
                    raise OSError(f"could not read {where}: {error}") from error

            for i, arrived in enumerate(stack.enter_context(closing(read_ahead(read, len(parts))))):
                rows = parts[i]
                if self.storage == "dense":
                    yield Dense(staging.send(i % 2, rows.stop - rows.start), self.name)
                else:
                    yield self._on_device(arrived)

    def _results(self, work: Work) -> Iterator[Array]:
        done = 0
        with ExitStack() as stack:
            bar = stack.enter_context(self._bar()) if self.progress else None
            while done < self.shape[0]:
                try:
                    with closing(self._blocks(done)) as blocks:
                        for block in blocks:
                            result, rows = work(block, done), block.shape[0]
                            done += rows
                            if bar is not None:
                                bar.update(rows)
                            yield result
                except MemoryError:  # the device has less than the budget assumed
                    if self.block_rows == 1:
                        raise
                    self.block_rows, block = self.block_rows // 2, None

    def _bar(self) -> Any:
        from tqdm.auto import tqdm

        title = f"pass {max(self.passes.count, 1)}"
        return tqdm(total=self.shape[0], desc=title, unit="row", unit_scale=True, leave=False)

    def rows(self, indices: Array, weights: Array | None = None) -> Any:
        wanted, places = np.unique(to_host(indices), return_inverse=True)
        block = self._on_device(self.source.take(wanted))
        return block.rows(self.backend.device.to_device(places), weights)
