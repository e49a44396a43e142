"""The one way to launch a kernel. CuPy checks nothing, so everything is checked here."""

import functools
import time
from typing import Any

import cupy
import numpy as np

from gpurandla.backends.cuda import sources
from gpurandla.backends.cuda.sources import C_TYPES, TEMPLATE_RANGES, Kernel, Parameter
from gpurandla.notices import compiled_for

BLOCK = 256
ROOM_BYTES = 64  # of shared memory for a reduction over a block, as in common.cuh
MAX_SHARED_BYTES = 48 << 10  # what every GPU grants without an attribute
_MAX_GRID = (2**31 - 1, 65_535, 65_535)
_BLOCKS_PER_PROCESSOR = 8
_C_NAMES = {dtype: name for name, dtype in C_TYPES.items()}


@functools.cache
def _compiled(kernel: Kernel, types: tuple[str, ...], device: int) -> tuple[Any, list[Parameter]]:
    """One instantiation a module, so that a first call compiles only what it runs."""
    expression, start = kernel.expression(types), time.perf_counter()
    module = cupy.RawModule(
        code=sources.family_source(kernel.family),
        options=sources.OPTIONS,
        name_expressions=[expression],
    )
    function = module.get_function(expression)
    compiled_for(time.perf_counter() - start)
    return function, kernel.parameters(types)


@functools.cache
def _processors(device: int) -> int:
    return int(cupy.cuda.Device(device).attributes["MultiProcessorCount"])


def resident_blocks() -> int:
    """About as many blocks as the current GPU runs at once."""
    return _BLOCKS_PER_PROCESSOR * _processors(cupy.cuda.runtime.getDevice())


def blocks_for(jobs: int) -> tuple[int]:
    """The grid of a kernel whose threads stride over `jobs`."""
    return (min(-(-jobs // BLOCK), resident_blocks()),)


def block_each(jobs: int) -> tuple[int]:
    """The grid of a kernel whose blocks stride over `jobs`."""
    return (min(jobs, resident_blocks()),)


def team_for(count: int, most: int = 32) -> int:
    """The lanes that share `count` entries: a power of two, by default at most a warp."""
    return min(most, 1 << (max(count, 1) - 1).bit_length())


def strided(X: Any) -> tuple[Any, int, int, int, int]:
    """A matrix or stack in place: the memory that it spans, its three strides, and its members."""
    X = X[None] if X.ndim == 2 else X
    steps = [
        stride // X.itemsize * (size > 1) for stride, size in zip(X.strides, X.shape, strict=True)
    ]
    if min(steps) < 0:
        raise ValueError(f"a kernel cannot follow the negative strides {X.strides}")
    span = 1 + sum(step * (size - 1) for step, size in zip(steps, X.shape, strict=True))
    flat = cupy.lib.stride_tricks.as_strided(X, (span if X.size else 0,), (X.itemsize,))
    return flat, steps[0], steps[1], steps[2], len(X)


def _array(where: str, parameter: Parameter, value: Any, device: int) -> Any:
    if not isinstance(value, cupy.ndarray) or value.dtype != parameter.dtype:
        found = f"{type(value).__module__} {getattr(value, 'dtype', type(value).__name__)}"
        raise TypeError(f"{where} must be a CuPy array of {parameter.dtype}, got {found}")
    if not value.flags.c_contiguous:
        raise ValueError(f"{where} must be C-contiguous, got strides {value.strides}")
    if value.device.id != device:
        raise ValueError(f"{where} is on GPU {value.device.id}, but GPU {device} is current")
    return value


def _scalar(where: str, parameter: Parameter, value: Any) -> Any:
    dtype = parameter.dtype
    if isinstance(value, np.generic):
        fits = value.dtype == dtype
    else:
        fits = isinstance(value, int | float if dtype.kind == "f" else int)
    if not fits:
        raise TypeError(f"{where} must be a scalar of {dtype}, got {value!r}")
    if dtype.kind != "f" and not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
        raise ValueError(f"{where} must fit {dtype}, got {value}")
    return dtype.type(value)


def launch(
    name: str, dtypes: tuple[Any, ...], grid: tuple[int, ...], *arguments: Any, shared: int = 0
) -> None:
    """Run `name<dtypes...>` in blocks of BLOCK threads, on the current GPU and stream."""
    kernel, device = sources.kernels()[name], cupy.cuda.runtime.getDevice()
    types = tuple(_C_NAMES.get(np.dtype(dtype), str(dtype)) for dtype in dtypes)
    if len(types) != len(kernel.templates) or any(
        found not in TEMPLATE_RANGES[letter]
        for letter, found in zip(kernel.templates, types, strict=True)
    ):
        raise TypeError(f"there is no kernel {kernel.expression(types)}")
    function, parameters = _compiled(kernel, types, device)
    if len(arguments) != len(parameters):
        raise TypeError(f"{name} takes {len(parameters)} arguments, got {len(arguments)}")
    checked = tuple(
        _array(f"{name}: {parameter.name}", parameter, value, device)
        if parameter.is_array
        else _scalar(f"{name}: {parameter.name}", parameter, value)
        for parameter, value in zip(parameters, arguments, strict=True)
    )
    if not 1 <= len(grid) <= 3 or any(
        not 0 <= n <= top for n, top in zip(grid, _MAX_GRID, strict=False)
    ):
        raise ValueError(f"{name}: the grid {grid} is outside CUDA's limits {_MAX_GRID}")
    if not 0 <= shared <= MAX_SHARED_BYTES:
        raise ValueError(f"{name}: {shared} bytes of shared memory exceed {MAX_SHARED_BYTES}")
    if 0 not in grid:  # CuPy would run one block
        function(grid, (BLOCK,), checked, shared_mem=shared)
