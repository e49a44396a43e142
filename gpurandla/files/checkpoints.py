"""safetensors files, alone or as the shards of a checkpoint."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurandla.extras import optional
from gpurandla.files.matrix import choose_member
from gpurandla.io.archive import PathLike
from gpurandla.io.limits import Limit


class Tensor(NamedTuple):
    path: Path
    name: str
    shape: tuple[int, ...]
    kind: str  # as the format names it, such as "BF16"

    def read(self) -> Any:
        """bfloat16 comes in the type of ml_dtypes."""
        if self.kind == "BF16":
            optional("ml_dtypes", "checkpoints")
        with _opened(self.path) as file:
            return file.get_tensor(self.name)


def _opened(path: Path) -> Any:
    safetensors = optional("safetensors", "checkpoints")
    try:
        return safetensors.safe_open(path, "np")
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} cannot be read as safetensors: {error}") from None


def tensors_of(path: PathLike) -> dict[str, Tensor]:
    found = {}
    with _opened(path := Path(path)) as file:
        for name in file.keys():  # noqa: SIM118 (it is not a mapping)
            view = file.get_slice(name)
            found[name] = Tensor(path, name, tuple(view.get_shape()), view.get_dtype())
    return found


def read_tensor(path: PathLike, key: str | None, limit: Limit) -> Any:
    tensors = tensors_of(path)
    tensor = tensors[choose_member(path, {name: t.shape for name, t in tensors.items()}, key)]
    limit.check(8 * math.prod(tensor.shape))
    return tensor.read().astype(np.float32) if tensor.kind == "BF16" else tensor.read()
