"""The host as a device: nothing moves."""

import contextvars
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from gpurandla.backends.cpu.threads import own_threads, run_all

__all__ = ["own_threads"]

tile_bytes = 8 << 20


def activate(index: int) -> AbstractContextManager[Any]:
    return nullcontext()


def to_device(A: Any) -> Any:
    return A


def to_host(A: Any) -> Any:
    return A


def from_interface(A: Any) -> Any:
    return np.asarray(A)


def map_pieces(work: Callable[[Any], Any], pieces: Sequence[Any]) -> list[Any]:
    caller = contextvars.copy_context()  # carries NumPy's error state to the pool
    return run_all(lambda piece: caller.copy().run(work, piece), pieces)
