"""Compiles kernels and runs them on a thread pool.

Numba's own threading layers abort under concurrent callers or after fork, so kernels release the
GIL and plain threads share the work.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numba
import threadpoolctl
from numba.extending import register_jitable

# Waking a thread costs about as much as touching this many entries.
_GRAIN = 200_000
_state = threading.local()


def kernel(function: Callable[..., Any]) -> Any:
    # Sums may be reordered to vectorize them; NaN and inf still propagate.
    options: dict[str, Any] = {
        "nogil": True,
        "fastmath": {"contract", "reassoc"},
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(**options)(function)


@register_jitable(forceinline=True, fastmath={"contract"})
def scaled_square(value: float, scale: float) -> float:
    """Apart from the kernels, whose licence to reorder would let the square overflow first."""
    return (scale * value) * (scale * value)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="gpurandla")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def thread_count() -> int:
    """As many threads as BLAS may use now, so that threadpoolctl limits both."""
    if getattr(_state, "busy", False):
        return 1
    limits = [library.num_threads for library in _blas().lib_controllers]
    requested = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    if requested.isdigit():
        limits.append(int(requested))
    return max(1, min([os.cpu_count() or 1, *filter(None, limits)]))


def run_all(work: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
    """[work(job) for job in jobs], shared between the caller and the pool."""
    helpers = min(len(jobs), thread_count()) - 1 if len(jobs) > 1 else 0
    if helpers == 0:
        return [work(job) for job in jobs]
    results: list[Any] = [None] * len(jobs)
    waiting = list(range(len(jobs)))[::-1]

    def drain() -> None:
        _state.busy = True
        try:
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = work(jobs[index])
        finally:
            waiting.clear()  # after an error or Ctrl-C the others stop at their next job
            _state.busy = False

    futures = [_pool().submit(drain) for _ in range(helpers)]
    try:
        drain()
    finally:
        started = [future for future in futures if not future.cancel()]
        wait(started)
    for future in started:
        future.result()
    return results


def split(work: Callable[[int, int], Any], count: int, cost: int, multiple: int = 1) -> list[Any]:
    """Run work(first, last) over parts of range(count), where the whole touches `cost` entries."""
    parts = 1 if cost < 2 * _GRAIN else min(thread_count(), cost // _GRAIN)
    step = max(1, -(-count // (parts * multiple))) * multiple
    firsts = range(0, max(count, 1), step)
    return run_all(lambda first: work(first, min(first + step, count)), firsts)
