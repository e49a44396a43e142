"""Compiles kernels and runs them on a thread pool.

Numba's own threading layers abort under concurrent callers or after fork, so kernels release the
GIL and plain threads share the work.
"""

import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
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


class _Pool:
    """Uses only locks written in C: Ctrl-C can leave those of `concurrent.futures` held."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._size = 0

    def _serve(self) -> None:
        while True:
            self._jobs.get()()

    def submit(self, jobs: list[Callable[[], None]]) -> None:
        while self._size < len(jobs):
            threading.Thread(target=self._serve, name="gpurandla", daemon=True).start()
            self._size += 1
        for job in jobs:
            self._jobs.put(job)


_pool = functools.cache(_Pool)


class _Loan:
    """BLAS's threads, lent to the pool for as long as any caller wants them."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.borrowers: set[object] = set()
        self.counts: list[int] | None = None  # what each library had

    def current_counts(self) -> list[int]:
        with self.lock:
            return self.counts or [library.num_threads for library in _blas().lib_controllers]

    def end(self, ticket: object) -> None:
        self.borrowers.discard(ticket)
        self.settle()

    def settle(self) -> None:
        """Make the libraries' settings agree with whether there are borrowers."""
        with self.lock:
            self.counts = self.current_counts()
            for library, count in zip(_blas().lib_controllers, self.counts, strict=True):
                library.set_num_threads(1 if self.borrowers else count)
            if not self.borrowers:
                self.counts = None


_loan = _Loan()


def _after_fork() -> None:
    _pool.cache_clear()
    _loan.lock, _loan.borrowers = threading.RLock(), set()
    if _loan.counts:
        _loan.settle()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextmanager
def own_threads() -> Iterator[None]:
    """Keep BLAS serial, and let the pool thread the large products instead.

    After each threaded call OpenBLAS's workers spin for a tenth of a second, which takes a third
    or more from any kernel of ours that runs next.
    """
    ticket = object()
    try:
        _loan.borrowers.add(ticket)
        _loan.settle()
        yield
    finally:
        try:
            _loan.end(ticket)
        except BaseException:  # Ctrl-C came just now; the settings must be restored all the same
            _loan.end(ticket)
            raise


def blas_is_serial() -> bool:
    return bool(_loan.borrowers)


def thread_count() -> int:
    """As many threads as BLAS is allowed, so that threadpoolctl limits both."""
    if getattr(_state, "busy", False):
        return 1
    limits = [*_loan.current_counts()]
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
    waiting, errors = list(range(len(jobs)))[::-1], list[BaseException]()

    def drain() -> None:
        try:
            _state.busy = True
            while True:
                try:
                    index = waiting.pop()
                except IndexError:
                    return
                results[index] = work(jobs[index])
        except BaseException as error:
            errors.append(error)
            waiting.clear()  # the others stop at their next job
        finally:
            _state.busy = False

    def help_out(at_work: threading.Lock) -> None:
        if at_work.acquire(blocking=False):
            drain()
            at_work.release()

    locks = [threading.Lock() for _ in range(helpers)]
    _pool().submit([functools.partial(help_out, lock) for lock in locks])
    drain()
    for lock in locks:
        lock.acquire()  # waits for a helper at work, and turns away one that has not begun
    if errors:
        raise errors.pop(0)
    return results


def split(work: Callable[[int, int], Any], count: int, cost: int, multiple: int = 1) -> list[Any]:
    """Run work(first, last) over parts of range(count), where the whole touches `cost` entries."""
    parts = 1 if cost < 2 * _GRAIN else min(thread_count(), cost // _GRAIN)
    step = max(1, -(-count // (parts * multiple))) * multiple
    firsts = range(0, max(count, 1), step)
    return run_all(lambda first: work(first, min(first + step, count)), firsts)
