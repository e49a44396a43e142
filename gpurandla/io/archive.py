"""The stored form of results and streams: a plain .npz with a kind and a format version."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

FORMAT_VERSION = 1
PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on disk."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except FileNotFoundError:
        raise FileNotFoundError(f"cannot write {path}: its folder does not exist") from None
    finally:
        partial.unlink(missing_ok=True)


def write_archive(
    path: PathLike, kind: str, seed: int, options: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    header: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        "seed": seed if seed < 2**63 else str(seed),
        "options": json.dumps(dict(options)),
    }
    members = {name: np.asarray(value) for name, value in {**header, **arrays}.items()}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, value in members.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, value, allow_pickle=False)


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Reports anything missing or malformed as damage to the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, IsADirectoryError):
        raise
    except KeyError as error:
        raise ValueError(f"{path} is damaged or not a gpurandla file: it lacks {error}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        TypeError,
        RuntimeError,
    ) as error:
        raise ValueError(f"{path} is damaged or not a gpurandla file: {error}") from error


def read_archive(path: PathLike) -> tuple[str, int, dict[str, Any], dict[str, Any]]:
    """The kind, seed, options and arrays. Checksums are verified before any member is parsed."""
    with blaming(path), zipfile.ZipFile(path) as archive:
        if broken := archive.testzip():
            raise ValueError(f"the checksum of {broken} is wrong")
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
        version = int(arrays.pop("format_version"))
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this gpurandla reads up to "
            f"{FORMAT_VERSION}; a newer release may read it"
        )
    with blaming(path):
        kind, seed, options = (str(arrays.pop(name)) for name in ("kind", "seed", "options"))
        return kind, int(seed), dict(json.loads(options)), arrays
