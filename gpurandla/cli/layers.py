"""The matrices of a checkpoint: which to take, in what groups, and how they reach a device."""

import fnmatch
import hashlib
import math
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurandla.backends import Array, Backend
from gpurandla.files.checkpoints import Tensor, all_tensors
from gpurandla.files.text import tell
from gpurandla.operators.narrow import Bfloat16

_FLOATS = ("F16", "BF16", "F32", "F64")


class Layer(NamedTuple):
    """A tensor, or its difference from `base`, as a matrix with a row for each output."""

    tensor: Tensor
    base: Tensor | None = None

    @property
    def name(self) -> str:
        return self.tensor.name

    @property
    def shape(self) -> tuple[int, int]:
        return self.tensor.shape[0], math.prod(self.tensor.shape[1:])

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float64 if any(t and t.kind == "F64" for t in self) else np.float32)

    def read(self) -> list[Any]:
        return [tensor.read().reshape(self.shape) for tensor in self if tensor]


def digest(parts: list[Any]) -> str:
    found = hashlib.sha256()
    for part in parts:
        found.update(f"{part.dtype} {part.shape}".encode())
        found.update(part.view(np.uint8).data)
    return found.hexdigest()


def fill(out: Array, parts: list[Any], backend: Backend) -> None:
    """Short floats travel as they are stored, and are widened on the device."""

    def sent(part: Any) -> Array:
        if part.dtype.name == "bfloat16" and backend.name != "cpu":
            return Bfloat16(backend.device.to_device(part.view(np.uint16)))[...]
        return backend.device.to_device(part)

    out[...] = sent(parts[0])
    if len(parts) > 1:
        out -= sent(parts[1]).astype(out.dtype, copy=False)


def choose_layers(
    checkpoint: Path, pattern: str | None, base: Path | None
) -> tuple[list[Layer], list[ValueError]]:
    """The matrices whose names match, and why any of them cannot be taken."""
    tensors, others = all_tensors(checkpoint), all_tensors(base) if base else {}
    names = [x for x in tensors if x == pattern or fnmatch.fnmatchcase(x, pattern or "*")]
    passed = {name: why for name in names if (why := _why_not(tensors[name]))}
    if counts := Counter(passed.values()):
        tell(checkpoint, "passed over " + " and ".join(f"{n} {why}" for why, n in counts.items()))
    layers = [Layer(tensors[name], others.get(name)) for name in names if name not in passed]
    if not layers:
        matrices = [name for name in tensors if not _why_not(tensors[name])]
        some = f" that matches {pattern!r}; its names are like {matrices[-1]!r}" if matrices else ""
        raise ValueError(f"{checkpoint} holds no matrix{some}")
    lacking = [x for x in layers if base and not _has_its_base(x)]
    problems = [
        ValueError(f"{base} has no tensor {x.name} of floats with shape {x.tensor.shape}")
        for x in lacking
    ]
    return [layer for layer in layers if layer not in lacking], problems


def _has_its_base(layer: Layer) -> bool:
    base = layer.base
    return base is not None and base.shape == layer.tensor.shape and base.kind in _FLOATS


def _why_not(tensor: Tensor) -> str | None:
    if tensor.kind not in _FLOATS:
        is_integer = tensor.kind[0] in "IUB"
        return "integer buffer(s)" if is_integer else f"tensor(s) of type {tensor.kind}"
    return "vector(s)" if len(tensor.shape) < 2 or 0 in tensor.shape else None


def groups_of(layers: list[Layer], size: int, least_count: int) -> list[list[Layer]]:
    """Layers of one shape, of at most `size` bytes together unless one alone has more.

    A shape is cut into at least `least_count` groups, so that as many devices have work.
    """
    alike, groups = defaultdict(list), []
    for layer in layers:
        alike[layer.shape, layer.dtype].append(layer)
    for (shape, dtype), members in alike.items():
        most = max(size // (math.prod(shape) * dtype.itemsize), 1)
        count = min(max(-(-len(members) // most), least_count), len(members))
        groups += [members[i::count] for i in range(count)]
    return sorted(groups, key=lambda group: -len(group) * math.prod(group[0].shape))
