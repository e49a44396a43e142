"""Runs one task on many inputs, on one device or several."""

import dataclasses
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from gpurandla.backends import Backend, get_backend
from gpurandla.cli import store
from gpurandla.cli.options import Shared
from gpurandla.cli.output import about, complain, printed_fields, report, save_plot
from gpurandla.extras import optional
from gpurandla.io.limits import parse_size
from gpurandla.results import Result

Task = Callable[..., Result]  # takes a back end, and then the paths of one job


def prepare(shared: Shared) -> list[Backend]:
    """The devices. Finds what would fail every job before any has run."""
    names = (name.strip() for given in shared.device or ["auto"] for name in given.split(","))
    backends = list(dict.fromkeys(map(get_backend, names)))
    if shared.resume and shared.out is None:
        raise ValueError("--resume needs --out, the folder of the earlier run")
    if shared.format != "npz" and shared.out is None:
        raise ValueError("--format needs --out, the folder to write to")
    if shared.format == "safetensors":
        optional("safetensors", "checkpoints")
    if shared.memory is not None:
        parse_size("--memory", shared.memory)
    if shared.plot:
        optional("matplotlib", "plot")
        shared.plot.parent.mkdir(parents=True, exist_ok=True)
    if shared.out:
        shared.out.mkdir(parents=True, exist_ok=True)
    return backends


def run_on_each(
    backends: list[Backend], drain: Callable[[Backend], None], stop: Callable[[], None]
) -> None:
    """A thread for each device. The first is the caller's, which Ctrl-C reaches."""
    with ThreadPoolExecutor(len(backends)) as pool:
        others = [pool.submit(drain, backend) for backend in backends[1:]]
        try:
            drain(backends[0])
        finally:
            stop()
        for future in others:
            future.result()


def plot_path(shared: Shared, name: str, is_alone: bool) -> Path | None:
    path = shared.plot
    return path if path is None or is_alone else path.with_stem(f"{path.stem}-{name}")


@dataclasses.dataclass
class Batch:
    """`settings` names the command and holds every option of its own that shapes the result."""

    shared: Shared
    settings: dict[str, Any]
    task: Task

    def run(self, jobs: list[tuple[Path, ...]]) -> int:
        """The exit status. A job that fails is reported, and the rest go on."""
        shared, backends = self.shared, prepare(self.shared)
        names = store.assign_names(jobs, shared.out, store.suffix_of(shared.format))
        waiting, failed, lock = list(zip(jobs, names, strict=True))[::-1], [], threading.Lock()

        def attempt(backend: Backend, inputs: tuple[Path, ...], name: str) -> None:
            try:
                with backend.activate():
                    record, result = self._one(backend, inputs, name)
                with lock:
                    report(record, shared.as_json)
                    if picture := plot_path(shared, name, len(jobs) == 1):
                        save_plot(result.plot, picture)
            except BrokenPipeError:
                raise
            except Exception as error:
                failed.append(name)
                complain(error)

        def drain(backend: Backend) -> None:
            while True:
                with lock:
                    if not waiting:
                        return
                    inputs, name = waiting.pop()
                with about(str(inputs[0])):
                    attempt(backend, inputs, name)
                bar.update()

        quiet = len(jobs) == 1 or not sys.stderr.isatty()
        with tqdm(total=len(jobs), unit="file", disable=quiet, leave=False) as bar:
            run_on_each(backends, drain, waiting.clear)
        return 1 if failed else 0

    def _one(
        self, backend: Backend, inputs: tuple[Path, ...], name: str
    ) -> tuple[dict[str, Any], Result]:
        shared, start, result = self.shared, time.perf_counter(), None
        record: dict[str, Any] = {"input": str(inputs[0]), "device": backend.name}
        if shared.out:
            target = shared.out / f"{name}{store.suffix_of(shared.format)}"
            job = {
                **self.settings,
                "reading": repr(shared.reading()),
                "inputs": store.identity(inputs),
            }
            job["sha256"] = store.fingerprint(inputs)
            result = store.up_to_date(target, job, shared.seed) if shared.resume else None
            record |= {"output": str(target), "resumed": result is not None}
        if result is not None:
            if shared.format == "csv" or result.options["job"] != job:  # the input may have moved
                moved = dataclasses.replace(result, options={**result.options, "job": job})
                store.write(moved, target, shared.format)
            return record | {"device": result.options["device"]} | printed_fields(result), result
        result = self.task(backend, *inputs)
        if shared.out:
            options = {**result.options, "job": job, "device": backend.name}
            store.write(dataclasses.replace(result, options=options), target, shared.format)
        return record | printed_fields(result) | {"seconds": time.perf_counter() - start}, result
