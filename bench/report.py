"""The table, the description of the machine, and the comparison with an earlier run."""

import importlib.metadata
import os
import platform
from pathlib import Path
from typing import Any

import threadpoolctl

HEADER = (
    "| Case | Time | Error | Against | Its time | Its error | Ratio | Target |\n"
    "|---|--:|--:|---|--:|--:|--:|---|"
)
_PACKAGES = "gpurandla numpy scipy numba scikit-learn torch faiss-cpu tensorly pandas dask pyamg"


def table_rows(record: dict[str, Any]) -> str:
    lead = f"{record['title']} | {record['seconds']:.3g} s | {record['error']:.1e}"
    lines = []
    for peer in record["peers"]:
        error = "" if peer["error"] is None else f"{peer['error']:.1e}"
        verdict = "met" if peer["met"] else "**missed**"
        target = "" if peer["target"] is None else f"{peer['target']:.2g}: {verdict}"
        name = f"limit: {peer['name']}" if peer["is_limit"] else peer["name"]
        cells = [lead, name, f"{peer['seconds']:.3g} s", error, f"{peer['ratio']:.2f}", target]
        lines.append(f"| {' | '.join(cells)} |")
        lead = " | | "
    if record["notes"] or not lines:
        notes = "; ".join(f"{name}: {value}" for name, value in record["notes"].items())
        lines.append(f"| {lead} | {notes} | | | | |")
    return "\n".join(lines)


def machine(device: str) -> dict[str, Any]:
    installed = {dist.name.lower(): dist.version for dist in importlib.metadata.distributions()}
    wanted = [name for name in installed if name in _PACKAGES.split() or name.startswith("cupy")]
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    fields = ("internal_api", "version", "architecture", "num_threads")
    description = {
        "processor": next(names, platform.processor()),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "versions": {name: installed[name] for name in sorted(wanted)},
        "pools": [
            {key: pool.get(key) for key in fields}
            for pool in threadpoolctl.threadpool_info()
            if pool["user_api"] in ("blas", "openmp")
        ],
    }
    if device == "cuda":
        import cupy

        properties = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)
        description["gpu"] = properties["name"].decode()
    return description


def regressions(old: dict[str, Any], new: dict[str, Any], tolerance: float) -> list[str]:
    """Cases that became slower by more than `tolerance`, or ten times less accurate."""
    if old["device"] != new["device"]:
        return [f"the earlier run was on {old['device']}, and this one on {new['device']}"]
    before = {record["case"]: record for record in old["cases"]}
    shared = [(before[now["case"]], now) for now in new["cases"] if now["case"] in before]
    found = [] if shared else ["the two runs have no case in common"]
    for then, now in shared:
        if now["seconds"] > (1 + tolerance) * then["seconds"]:
            found.append(f"{now['case']}: {then['seconds']:.3g} s became {now['seconds']:.3g} s")
        if not now["error"] <= max(10 * then["error"], 1e-12):
            found.append(f"{now['case']}: error {then['error']:.1e} became {now['error']:.1e}")
    return found
