"""The benchmark's own logic. Nothing here is timed."""

import importlib
import json
import pkgutil
import sys
import types

import numpy as np
import pytest
import scipy.sparse.linalg

import bench
from bench import __main__ as command
from bench import harness, report
from bench.cases import gpu


def run_of(seconds, error=1e-3, device="cpu"):
    return {"device": device, "cases": [{"case": "a", "seconds": seconds, "error": error}]}


def test_regressions():
    assert not report.regressions(run_of(1), run_of(1.2), 0.3)
    for worse in (
        run_of(1.4),
        run_of(1, 1.0),
        run_of(1, np.nan),
        run_of(1, device="cuda"),
        {"device": "cpu", "cases": []},
    ):
        assert len(report.regressions(run_of(1), worse, 0.3)) == 1


def test_the_command_judges_accuracy_and_exits_on_a_regression(monkeypatch, tmp_path, capsys):
    peers = [
        harness.Peer("rough", lambda: 9, 2),
        harness.Peer("fine", lambda: 5, 2, error=lambda _: 0.1),
    ]
    monkeypatch.setitem(
        harness.CASES["cpu"], "toy", lambda: harness.Case("Toy", lambda: 2, float, peers)
    )
    monkeypatch.setattr(harness, "wall_seconds", lambda run: run())  # each "takes" what it returns
    path = tmp_path / "run.json"
    monkeypatch.setattr(sys, "argv", ["bench", "toy", "--json", str(path)])
    assert command.main() == 0 and "4.50 | 2: met" in capsys.readouterr().out
    earlier = json.loads(path.read_text())
    assert [peer["met"] for peer in earlier["cases"][0]["peers"]] == [True, False]
    assert "numpy" in earlier["machine"]["versions"]
    earlier["cases"][0]["seconds"] = 1
    path.write_text(json.dumps(earlier))
    monkeypatch.setattr(sys, "argv", [*sys.argv, "--compare", str(path)])
    assert command.main() == 1


@pytest.mark.parametrize("name", harness.CASES["cuda"])
def test_gpu_cases_run_on_the_emulator(emulated, name, monkeypatch):
    def svds(A, k):
        return None, emulated.put(
            scipy.linalg.svdvals(A.toarray().get() if hasattr(A, "nnz") else A.get())[:k]
        )

    monkeypatch.setattr(gpu, "SHRINK", 500)
    monkeypatch.setitem(sys.modules, "cupyx.scipy.sparse.linalg", types.SimpleNamespace(svds=svds))
    case = harness.CASES["cuda"][name]()
    assert case.error(case.ours()) < 0.6
    assert all(peer.run() is not None for peer in case.peers if "lstsq" not in peer.name)


def test_every_module_of_the_benchmarks_imports():
    names = [module.name for module in pkgutil.walk_packages(bench.__path__, "bench.")]
    assert "bench.choosing" in names
    assert all(importlib.import_module(name).__doc__ for name in names)
