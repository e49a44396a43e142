"""The kernels under the sanitizers, and proof that each check can fail."""

import numpy as np
import pytest

import gpurandla as gr
from gpurandla.backends.cuda import sources
from tests.cuda import emulator, workloads
from tests.support.matrices import distance, noise


@pytest.mark.parametrize("family", workloads.FAMILIES)
def test_kernels_match_explicit_matrices(gpu, family):
    assert max(distance(*pair) for pair in workloads.run(gpu, family)) < 2e-6


@pytest.mark.parametrize("sanitizer", ["thread", "address,undefined"])
def test_sanitizers_find_nothing(emulated, sanitizer):
    names, launches = zip(
        *(x for f in workloads.FAMILIES for x in workloads.record(emulated, f)), strict=True
    )
    assert {name.partition("<")[0] for name in names} == set(sources.kernels())
    files = [sources.folder() / "common.cuh", *sorted(sources.folder().glob("*.cu"))]
    finished = emulator.replay("".join(path.read_text() for path in files), sanitizer, launches)
    assert finished.returncode == 0, finished.stderr.decode()
    assert finished.stdout.count(b"ran ") == len(launches)


def planted(family, old, new):
    source = sources.family_source(family)
    assert source.count(old) == 1
    return source.replace(old, new)


@pytest.mark.parametrize(
    ("family", "old", "new", "sanitizer", "report"),
    [
        ("hashing", "__syncthreads(); // the codes are read", "", "thread", b"data race"),
        ("sums", "{ atomicAdd(target, x); }", "{ *target += x; }", "thread", b"data race"),
        ("random", "if (j + 1 < left)", "if (j < left)", "address", b"heap-buffer-overflow"),
    ],
    ids=["missing barrier", "plain add", "overrun"],
)
def test_sanitizers_catch_planted_faults(emulated, family, old, new, sanitizer, report):
    launches = [launch for _, launch in workloads.record(emulated, family)]
    assert report in emulator.replay(planted(family, old, new), sanitizer, launches).stderr


@pytest.fixture
def plant(monkeypatch, emulated):
    from gpurandla.backends.cuda import launch

    def apply(family, old, new):
        faulty, original = planted(family, old, new), sources.family_source
        monkeypatch.setattr(
            sources, "family_source", lambda f: faulty if f == family else original(f)
        )
        launch._compiled.cache_clear()

    yield apply
    launch._compiled.cache_clear()


@pytest.mark.parametrize(
    ("family", "old", "new"),
    [
        ("transforms", "__syncthreads(); // the level is complete", ""),
        ("hashing", "0xCD9E8D57ull", "0xCD9E8D55ull"),
        ("hashing", "    clear(sums, d * width);", "    __syncthreads();"),
    ],
    ids=["missing barrier", "wrong hash constant", "shared memory not cleared"],
)
def test_the_emulator_catches_planted_faults(emulated, plant, family, old, new):
    plant(family, old, new)
    try:
        worst = max(distance(*pair) for pair in workloads.run(emulated, family))
    except ValueError:  # the poison came out as NaN
        worst = np.inf
    assert worst > 0.1


def test_a_float_passed_as_double_is_caught(emulated, plant):
    plant("random", "                           double scale)", "float scale)")
    with pytest.raises(TypeError, match="was compiled for"):
        workloads.run(emulated, "random")


def test_a_numpy_call_on_a_device_array_is_caught(emulated, monkeypatch):
    monkeypatch.setattr("gpurandla.search.find.adjoint", lambda X: np.conj(X).T)
    assert gr.rsvd(noise((90, 80)), 2, n_iter=0).converged
    with pytest.raises(TypeError, match="ufunc"):
        emulated(gr.rsvd, noise((90, 80)), 2, n_iter=0)
