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
from gpurandla.cli.output import complain, current_input, printed_fields, report, save_plot
from gpurandla.extras import optional
from gpurandla.io.limits import parse_size
from gpurandla.results import Result

Task = Callable[..., Result]  # takes a back end, and then the paths of one job


@dataclasses.dataclass
class Batch:
    """`settings` names the command and holds every option of its own that shapes the result."""

    shared: Shared
    settings: dict[str, Any]
    task: Task

    def run(self, jobs: list[tuple[Path, ...]]) -> int:
        """The exit status. A job that fails is reported, and the rest go on."""
        shared = self.shared
        names = (name.strip() for given in shared.device or ["auto"] for name in given.split(","))
        backends = list(dict.fromkeys(map(get_backend, names)))
        self._prepare()
        waiting = list(
            zip(
                jobs,
                store.assign_names(jobs, shared.out, store.suffix_of(shared.format)),
                strict=True,
            )
        )[::-1]
        failed, lock = [], threading.Lock()

        def drain(backend: Backend) -> None:
            while True:
                with lock:
                    if not waiting:
                        return
                    inputs, name = waiting.pop()
                token = current_input.set(str(inputs[0]))
                try:
                    with backend.activate():
                        record, result = self._one(backend, inputs, name)
                    with lock:
                        report(record, shared.as_json)
                        if shared.plot:
                            alone = len(jobs) == 1
                            save_plot(
                                result,
                                shared.plot
                                if alone
                                else shared.plot.with_stem(f"{shared.plot.stem}-{name}"),
                            )
                except BrokenPipeError:
                    raise
                except Exception as error:
                    failed.append(name)
                    complain(error)
                finally:
                    current_input.reset(token)
                    bar.update()

        quiet = len(jobs) == 1 or not sys.stderr.isatty()
        with (
            tqdm(total=len(jobs), unit="file", disable=quiet, leave=False) as bar,
            ThreadPoolExecutor(len(backends)) as pool,
        ):
            others = [pool.submit(drain, backend) for backend in backends[1:]]
            try:
                drain(backends[0])
            finally:
                waiting.clear()
            for future in others:
                future.result()
        return 1 if failed else 0

    def _prepare(self) -> None:
        """Find what would fail every job before any has run."""
        shared = self.shared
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
