"""safetensors files, alone or as the shards of a checkpoint."""

import glob
import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpurandla.extras import optional
from gpurandla.files.matrix import choose_member
from gpurandla.io.archive import PathLike, is_safetensors
from gpurandla.io.limits import Limit

_SHARD = re.compile(r"-\d+-of-\d+(?=\.safetensors$)|\.index\.json$")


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
    path.stat()  # the library's error for a missing file does not say which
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


def checkpoint_of(path: Path) -> Path | None:
    """The name that a file, its shards and their index share; None for any other file."""
    whole = path.with_name(_SHARD.sub("", path.name)) if path.name else path
    is_one = whole.suffix == ".safetensors" or (path.is_file() and is_safetensors(path))
    return whole if is_one and not path.is_dir() else None


def checkpoints_in(folder: Path) -> list[Path]:
    found = (checkpoint_of(path) for path in sorted(folder.glob("*.safetensors")))
    return list(dict.fromkeys(path for path in found if path))


def shards_of(checkpoint: Path) -> list[Path]:
    index = checkpoint.with_name(f"{checkpoint.name}.index.json")
    if checkpoint.exists():
        return [checkpoint]
    if index.exists():
        try:
            names = set(json.loads(index.read_bytes())["weight_map"].values())
            return [index.with_name(name) for name in sorted(names)]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise ValueError(f"{index} is not the index of a checkpoint's shards") from None
    shards = checkpoint.parent.glob(f"{glob.escape(checkpoint.stem)}-*-of-*.safetensors")
    found = sorted(path for path in shards if checkpoint_of(path) == checkpoint)
    if found and len(found) != (count := int(found[0].stem.rpartition("-")[2])):
        raise ValueError(f"{checkpoint} has {count} shards, of which {len(found)} are here")
    return found or [checkpoint]


def all_tensors(checkpoint: Path) -> dict[str, Tensor]:
    """In the order of their names, with the numbers in those read as numbers."""
    found = {name: t for shard in shards_of(checkpoint) for name, t in tensors_of(shard).items()}
    order = sorted(found, key=lambda name: re.sub(r"\d+", lambda x: x[0].zfill(9), name))
    return {name: found[name] for name in order}


def read_tensor(path: PathLike, key: str | None, limit: Limit) -> Any:
    tensors = tensors_of(path)
    tensor = tensors[choose_member(path, {name: t.shape for name, t in tensors.items()}, key)]
    limit.check(8 * math.prod(tensor.shape))
    return tensor.read().astype(np.float32) if tensor.kind == "BF16" else tensor.read()
