"""Arrays of other libraries come in without a copy, and torch gets tensors back."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpurandla.backends import get_backend, on_gpu
from gpurandla.results import Result

_DLPACK_GPUS = (2, 13)  # CUDA, and CUDA managed memory


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def map_arrays(convert: Callable[[Any], Any], value: Any) -> Any:
    """`convert` on a value, or on each member of a tuple or a result; the same object if idle."""
    if isinstance(value, Result):
        old = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        new = {name: map_arrays(convert, member) for name, member in old.items()}
        unchanged = all(new[name] is old[name] for name in old)
        return value if unchanged else dataclasses.replace(value, **new)
    if type(value) is tuple:
        return tuple(map_arrays(convert, member) for member in value)
    return convert(value)


def adopt(value: Any) -> Any:
    """A NumPy or CuPy view of a foreign array; anything else as it is."""
    if isinstance(value, np.ndarray) or on_gpu(value):
        return value
    if is_tensor(value):
        torch = sys.modules["torch"]
        if value.layout != torch.strided:
            raise TypeError(
                f"{value.layout} tensors are not supported; use a SciPy or cupyx matrix"
            )
        value = value.detach().resolve_conj().resolve_neg()
        value = value.float() if value.dtype == torch.bfloat16 else value
    if hasattr(value, "__dlpack_device__"):
        kind, index = value.__dlpack_device__()
        if kind not in _DLPACK_GPUS:
            return np.from_dlpack(value)
        backend = get_backend(f"cuda:{index}")
        with backend.activate():  # the producer then orders its work before that GPU's stream
            return backend.xp.from_dlpack(value)
    if hasattr(value, "__cuda_array_interface__"):
        return get_backend("cuda").device.from_interface(value)
    return value


def to_tensor(value: Any) -> Any:
    if not hasattr(value, "__dlpack__") or is_tensor(value):
        return value
    if min(value.strides, default=0) < 0 or (
        isinstance(value, np.ndarray) and not value.flags.writeable
    ):
        value = value.copy()
    return sys.modules["torch"].from_dlpack(value)
