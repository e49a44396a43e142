"""The folder of results: which file belongs to which input, and whether it is up to date."""

import glob
import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import gpurandla as gr
from gpurandla.results import Result


def is_result_file(path: Path) -> bool:
    if path.suffix != ".npz" or not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return {"format_version.npy", "kind.npy"} <= set(archive.namelist())


def _owner(path: Path) -> list[str] | None:
    """The inputs that a file was made from; [] for someone else's file, and None for no file."""
    if not zipfile.is_zipfile(path):
        return None
    try:
        with np.load(path) as arrays:
            return list(json.loads(str(arrays["options"]))["job"]["inputs"])
    except KeyError:
        return []
    except (ValueError, zipfile.BadZipFile):
        return None


def identity(inputs: tuple[Path, ...]) -> list[str]:
    return [str(path.resolve()) for path in inputs]


def assign_names(jobs: list[tuple[Path, ...]], folder: Path | None) -> list[str]:
    """The first input's name, and if that is taken, the name with a hash of where the input is."""
    taken, names = set[str](), []
    inputs = {path.resolve() for job in jobs for path in job}
    for job in jobs:
        plain = Path(
            job[0].resolve().name if job[0].is_dir() else job[0].name.removesuffix(".gz")
        ).stem
        hashed = f"{plain}-{hashlib.sha256(repr(identity(job)).encode()).hexdigest()[:8]}"
        is_free = plain.casefold() not in taken
        if folder and is_free:
            target = folder / f"{plain}.npz"
            is_free = target.resolve() not in inputs and _owner(target) in (None, identity(job))
            is_free &= not (folder / f"{hashed}.npz").exists()
        names.append(plain if is_free else hashed)
        taken.add(names[-1].casefold())
    return names


def fingerprint(inputs: tuple[Path, ...]) -> str:
    """Of the contents: a copy can change the times, and an edit can keep them."""
    digest = hashlib.sha256()
    for path in inputs:
        for member in (
            sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]
        ):
            with open(member, "rb") as file:
                digest.update(
                    bytes(member.relative_to(path)) + hashlib.file_digest(file, "sha256").digest()
                )
    return digest.hexdigest()


def up_to_date(target: Path, job: dict[str, Any], seed: int | None) -> Result | None:
    """The stored result, if it is whole and was made by this job. Clears what a kill left."""
    for partial in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        partial.unlink(missing_ok=True)
    try:
        result: Result = gr.load(target)
    except (ValueError, FileNotFoundError):
        return None
    return result if result.options.get("job") == job and seed in (None, result.seed) else None
