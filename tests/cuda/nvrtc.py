"""Compiles one family as RawModule would, for each architecture, and prints JSON.

A program of its own, since the test process replaces CuPy. It uses two private names of CuPy's,
which is why the tests pin its version.
"""

import io
import json
import subprocess
import sys

import cupy

from gpurandla.backends.cuda import sources
from tests.cuda.emulator import instantiations

ARCHITECTURES = (75, 80, 90, 100, 120)


def compile_family(source, architecture):
    names = [kernel.expression(types) for kernel, types in instantiations(source)]
    options = (
        *cupy._core.core.assemble_cupy_compiler_options(sources.OPTIONS),
        "-ftz=true",
        f"-arch=sm_{architecture}",
        "--device-as-default-execution-space",
        "--ptxas-options=-v",
    )
    program = cupy.cuda.compiler._NVRTCProgram(
        source, "family.cu", name_expressions=names, method="cubin"
    )
    log = io.StringIO()
    _, mangled = program.compile(options, log)
    demangled = subprocess.check_output(["c++filt", *(mangled[name] for name in names)], text=True)
    return {
        "log": log.getvalue(),
        "signatures": dict(zip(names, demangled.splitlines(), strict=True)),
    }


if __name__ == "__main__":
    text = sys.stdin.read()
    json.dump({arch: compile_family(text, arch) for arch in ARCHITECTURES}, sys.stdout)
