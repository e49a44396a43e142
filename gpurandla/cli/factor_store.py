"""Where the factors of a checkpoint's tensors are kept, one by one, so that a run can resume."""

import hashlib
import json
import shutil
import urllib.parse
from pathlib import Path
from typing import Any

import gpurandla as gr
from gpurandla.backends import get_backend
from gpurandla.cli import store
from gpurandla.extras import optional
from gpurandla.files.checkpoints import shards_of
from gpurandla.io.collection import Member, member_of, write_collection
from gpurandla.results import Result
from gpurandla.results.storage import arrays_of, rebuilt


class FactorStore:
    """A folder with a result for each tensor. For safetensors, `finish` makes one file of it."""

    def __init__(self, out: Path, checkpoint: Path, base: Path | None, kind: str) -> None:
        self.inputs, self.kind = store.identity((checkpoint,)), kind
        kept = {path.resolve() for path in (checkpoint, base) if path}
        mark = hashlib.sha256(repr(self.inputs).encode()).hexdigest()[:8]
        for name in (checkpoint.stem, f"{checkpoint.stem}-{mark}"):
            self.file = out / f"{name}.safetensors" if kind == "safetensors" else None
            self.folder = out / (f".{name}.parts" if self.file else name)
            if not (self.file and self.file.resolve() in kept) and self._is_ours():
                break
        self.folder.mkdir(exist_ok=True)
        header = store.header_of(self.file) if self.file else None
        self._earlier = json.loads(header["options"]) if header else {}

    def _is_ours(self) -> bool:
        """Whether the name is free, or was this checkpoint's, here or in a folder that is gone."""
        files = [*[self.file] * bool(self.file), *sorted(self.folder.glob("*.npz"))[:1]]
        owners = [job for path in files if path and (job := store.job_of(path)) is not None]
        return all(
            "inputs" in job
            and (job["inputs"] == self.inputs or not shards_of(Path(job["inputs"][0]))[0].exists())
            for job in owners
        )

    def _part(self, name: str) -> Path:
        """A tensor's name may hold any character, and be of any length."""
        safe = urllib.parse.quote(name, safe="")
        if len(safe) > 150 or not name[:1].isalnum():
            safe = f"{safe[:100].lstrip('.')}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
        return self.folder / f"{safe}.npz"

    def output(self, name: str) -> Path:
        return self.file or self._part(name)

    def _in_file(self, name: str) -> Result:
        assert self.file
        with optional("safetensors", "checkpoints").safe_open(self.file, "np") as file:
            member = member_of(self._earlier, name, file.get_tensor)
        return rebuilt(self.file, *member, get_backend("cpu"))

    def up_to_date(self, name: str, job: dict[str, Any], seed: int | None) -> Result | None:
        if found := store.up_to_date(self._part(name), job, seed):
            return found
        if name in self._earlier.get("members", ()):
            return found if store.is_same_job(found := self._in_file(name), job, seed) else None
        return None

    def write(self, name: str, result: Result) -> None:
        store.write(result, self._part(name), "npz" if self.file else self.kind)

    def finish(self, names: list[str]) -> None:
        def member(name: str) -> Member:
            result = gr.load(self._part(name))
            kind, options = type(result).__name__, dict(result.options)
            return Member(kind, result.seed, options, arrays_of(result))

        if self.file:
            if names:
                write_collection(self.file, {"job": {"inputs": self.inputs}}, names, member)
            shutil.rmtree(self.folder)
