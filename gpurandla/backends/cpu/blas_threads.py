"""Keeps OpenBLAS on one thread while our own pool uses the cores.

After each threaded call its workers spin for a tenth of a second, which takes a third or more from
any kernel of ours that runs next. Its thread count is one setting for the whole process, and
threadpoolctl lets one thread at a time change it. So the first caller lowers it and the same caller
restores it, while all others go by what they find.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import threadpoolctl

_lock = threading.RLock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def _counts() -> list[int]:
    return [library.num_threads for library in _libraries().lib_controllers]


def _set_counts(counts: list[int]) -> None:
    for library, count in zip(_libraries().lib_controllers, counts, strict=True):
        library.set_num_threads(count)


@functools.cache
def _has_one_setting() -> bool:
    """Other builds keep a count for each thread, so that of the pool's threads would not follow."""
    return {entry.get("threading_layer") for entry in _libraries().info()} == {"pthreads"}


class _Limit:
    current: "_Limit | None" = None

    def __init__(self) -> None:
        self.counts: list[int] = []
        self.owner = threading.get_ident()

    def begin(self) -> None:
        with _lock:
            if _Limit.current or not _has_one_setting() or max(counts := _counts()) == 1:
                return
            self.counts, _Limit.current = counts, self
            _set_counts([1] * len(counts))
            if max(_counts()) > 1:  # another thread's limit is in force, and stays
                _Limit.current = None

    def end(self) -> None:
        with _lock:
            if _Limit.current is self:
                _set_counts(self.counts)
                with _libraries().limit():  # leaving a limit frees the setting for other threads
                    _Limit.current = None


def _after_fork() -> None:
    _lock.release()
    if _Limit.current:
        _Limit.current.end()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_after_fork
    )


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS serial if it can be, and let the pool thread the large products instead."""
    limit = _Limit()
    try:
        limit.begin()
        yield
    finally:
        try:
            limit.end()
        except BaseException:  # Ctrl-C came just now; the setting must be restored all the same
            limit.end()
            raise


@contextmanager
def threaded_blas() -> Iterator[None]:
    """Lift this thread's own limit for one long LAPACK call, which the pool cannot share out."""
    limit = _Limit.current
    if limit is None or limit.owner != threading.get_ident():
        yield
        return
    try:
        limit.end()
        yield
    finally:
        limit.begin()


def blas_is_serial() -> bool:
    return _Limit.current is not None


def allowed_blas_threads() -> list[int]:
    """How many threads each BLAS library is allowed, apart from our own limit."""
    with _lock:
        return _Limit.current.counts if _Limit.current else _counts()
