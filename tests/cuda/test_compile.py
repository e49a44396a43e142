import json
import re
import subprocess
import sys

import pytest

from gpurandla.backends.cuda import sources
from tests.cuda import emulator, tools
from tests.cuda.workloads import FAMILIES


def run_nvrtc(source):
    tools.require()
    command = [sys.executable, "-m", "tests.cuda.nvrtc"]
    root = emulator.HERE.parents[2]
    return subprocess.run(command, input=source, capture_output=True, text=True, cwd=root)


def test_every_kernel_is_known():
    declared = sum(sources.family_source(family).count("__global__") for family in FAMILIES)
    assert declared == len(sources.kernels())


@pytest.mark.parametrize("family", FAMILIES)
def test_compiles_without_spills_to_the_signatures_that_the_launcher_checks(family):
    source = sources.family_source(family)
    finished = run_nvrtc(source)
    assert finished.returncode == 0, finished.stderr
    builds, expected = json.loads(finished.stdout), emulator.instantiations(source)
    assert list(builds) == ["75", "80", "90", "100", "120"]
    for build in builds.values():
        spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", build["log"])
        assert len(spills) >= len(expected) and set(spills) == {("0", "0")}, build["log"]
        assert "warning" not in build["log"]
        for kernel, types in expected:
            compiled = emulator.parse_signature(build["signatures"][kernel.expression(types)])
            assert compiled == [(p.dtype, p.is_array) for p in kernel.parameters(types)]


def test_nvrtc_refuses_what_a_host_compiler_takes():
    finished = run_nvrtc(sources.family_source("gather") + "\nconstexpr double pi = M_PI;")
    assert finished.returncode != 0 and "M_PI" in finished.stderr
