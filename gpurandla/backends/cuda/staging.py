"""Double buffers that bring blocks to a GPU while it works on the ones before."""

from typing import Any

import cupy
import cupyx

from gpurandla.backends.protocol import Array


class Staging:
    def __init__(self, shape: tuple[int, int], dtype: Any) -> None:
        self._host = [cupyx.empty_pinned(shape, dtype=dtype) for _ in range(2)]
        self._device = [cupy.empty(shape, dtype=dtype) for _ in range(2)]
        self._copies = cupy.cuda.Stream(non_blocking=True)
        self._compute = cupy.cuda.get_current_stream()
        # The pool may have handed us memory that queued kernels still use.
        self._used = [self._compute.record()] * 2
        self._copied = list(self._used)

    def buffer(self, slot: int) -> Any:
        self._copied[slot].synchronize()
        return self._host[slot]

    def send(self, slot: int, rows: int) -> Array:
        self._used[1 - slot] = (
            self._compute.record()
        )  # all work on the other block is queued by now
        self._copies.wait_event(self._used[slot])
        block = self._device[slot][:rows]
        block.set(self._host[slot][:rows], stream=self._copies)
        self._copied[slot] = self._copies.record()
        self._compute.wait_event(self._copied[slot])
        return block

    def close(self) -> None:
        self._copies.synchronize()
