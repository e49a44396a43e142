"""The imaginary machine, and the real CuPy that the stand-in is held to."""

import ast
import collections
import contextlib
import functools
import inspect
import re
import threading
from pathlib import Path

import cupy as real_cupy
import cupyx as real_cupyx
import cupyx.scipy.sparse as real_sparse

__all__ = ["real_cupy", "real_cupyx", "real_sparse"]


TF32 = real_cupy._core._routines_linalg.COMPUTE_TYPE_TF32
# Compute capability and multiprocessors.
A100, RTX_4090, T4 = (8, 0, 108), (8, 9, 128), (7, 5, 40)


class Machine:
    card = A100
    compute_type = real_cupy._core._routines_linalg.COMPUTE_TYPE_DEFAULT  # TF32 under CUPY_TF32=1
    fetched = collections.deque(maxlen=1000)  # noqa: RUF012 (the shapes last copied to the host)
    gpus = 0
    missing_libraries = ()
    counts = collections.Counter()  # noqa: RUF012 (there is one machine)
    on_launch = None  # called with (source, name, shape, arguments)
    largest_allocation = float("inf")


class Compute:
    """Work on the compute stream runs at once here, but counts as pending until it is awaited."""

    clock = finished = 0
    last_use = {}  # noqa: RUF012 (by the id of each buffer that another stream copies into)

    @classmethod
    def uses(cls, array):
        if id(owner := array if array.base is None else array.base) in cls.last_use:
            cls.clock += 1
            cls.last_use[id(owner)] = cls.clock


class _Thread(threading.local):
    device = 0
    linalg_errors = "ignore"
    stream = None


thread = _Thread()


def count(what, amount=1):
    Machine.counts[what] += amount


@contextlib.contextmanager
def counting():
    """Yields a Counter of syncs, launches, library calls and bytes moved, filled in on exit."""
    before, seen = Machine.counts.copy(), collections.Counter()
    yield seen
    seen.update(Machine.counts - before)


@functools.cache
def _parameters(real):
    if isinstance(real, real_cupy.ufunc):
        return {"out", "dtype", "casting"}
    try:
        return inspect.signature(real)
    except (TypeError, ValueError):  # compiled functions have theirs in the docstring
        return set(
            re.findall(r"[(,] ?(?:\w+ )?(\w+)(?=[=,)])", real.__doc__.strip().splitlines()[0])
        )


def check_call(real, args, kwargs):
    """Refuse arguments that the real function would not take."""
    allowed = _parameters(real)
    if isinstance(allowed, inspect.Signature):
        allowed.bind(*args, **kwargs)
    elif unknown := set(kwargs) - allowed:
        raise TypeError(f"CuPy's {real.__name__} takes no {unknown}")


def like(real):
    """Decorates a stand-in for `real`."""

    def decorate(function):
        @functools.wraps(function)
        def call(*args, **kwargs):
            check_call(real, args, kwargs)
            return function(*args, **kwargs)

        return call

    return decorate


def from_source(relative_path, name):
    """The signature of a function whose module cannot be imported without cuBLAS."""
    tree = ast.parse((Path(real_cupyx.__file__).parent / relative_path).read_text())
    (node,) = (n for n in tree.body if isinstance(n, ast.FunctionDef) and n.name == name)
    namespace = {}
    exec(f"def {name}({ast.unparse(node.args)}): pass", namespace)
    return namespace[name]
