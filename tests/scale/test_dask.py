import contextlib
import os
import signal

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from gpurandla.backends import to_host
from gpurandla.operators import distributed as ours
from tests.support.calls import DIVISIBLE, TALL, B, assert_same
from tests.support.matrices import assert_orthonormal, distance, hermitian, planted

FORMS = {
    "rows": lambda A: da.from_array(A, chunks=(128, -1)),
    "grid": lambda A: da.from_array(A, chunks=((1, 0, len(A) - 1), 40)),
    "sparse": lambda A: da.from_array(A, chunks=(160, 50)).map_blocks(scipy.sparse.csr_matrix),
}


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def computed(outputs):
    def gathered(x):
        if not dask.is_dask_collection(x):
            return to_host(x)
        return np.block([[to_host(block.compute()) for block in row] for row in x.to_delayed()])

    return [gathered(x) for x in outputs]


@pytest.mark.parametrize("name", DIVISIBLE)
@pytest.mark.parametrize(
    ("form", "A"),
    [*((form, TALL) for form in FORMS), ("grid", (1 + 1j) * TALL.T)],
    ids=[*FORMS, "wide"],
)
def test_dask_agrees_with_memory(form, A, name):
    assert_same(DIVISIBLE[name](A), computed(DIVISIBLE[name](FORMS[form](A))))


@pytest.mark.parametrize("name", ["rsvd", "pca", "lstsq", "sketches"])
def test_gpu_chunks(gpu, name):
    parts = [gpu.put(part) for part in (TALL[:200], TALL[200:])]
    graph = {("chunks", i, 0): part for i, part in enumerate(parts)}
    A = da.Array(graph, "chunks", ((200, 100), (70,)), meta=parts[0][:0, :0])
    assert_same(DIVISIBLE[name](TALL), computed(DIVISIBLE[name](A)))


@pytest.mark.parametrize("form", FORMS)
def test_traces_and_products(form, monkeypatch):
    monkeypatch.setattr(ours, "_BLOCK_BYTES", 50_000)
    H = hermitian(1 / np.arange(1.0, 151))
    for method in (None, "exact"):
        expected = gr.trace(H, 20, method=method, rng=0).value
        assert gr.trace(FORMS[form](H), 20, method=method, rng=0).value == pytest.approx(expected)
    for method in (None, "countsketch"):
        expected = gr.amm(TALL.T, TALL, 30, method=method, rng=0)
        assert_same(
            expected, gr.amm(FORMS[form](TALL.T), FORMS[form](TALL), 30, method=method, rng=0)
        )


def test_tall_factors_stay_on_the_workers(monkeypatch):
    def refuse(*arguments):
        raise AssertionError("something with m rows was gathered")

    monkeypatch.setattr(ours.Distributed, "_stack", refuse)
    monkeypatch.setattr(da.Array, "compute", refuse)
    deficient = planted(300, 70, [3, 2, 1])
    A, b = FORMS["rows"](deficient), da.from_array(B[:, 0] * (1 + 2j), chunks=77)
    svd, found = gr.rsvd(A, 5, rng=0), gr.lstsq(A, b, rng=0)
    assert all(isinstance(x, da.Array) for x in (svd.U, gr.pca(A, 2).scores, A @ gr.SRFT(4, 70).T))
    assert distance(np.linalg.pinv(deficient) @ B[:, 0] * (1 + 2j), found.x) < 1e-12
    assert_orthonormal(*computed([svd.U]))


def test_nan_is_refused():
    with pytest.raises(ValueError, match="finite"):
        gr.rsvd(FORMS["rows"](TALL) / 0, 3)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_real_cluster_survives_a_killed_worker(monkeypatch):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        A = FORMS["rows"](TALL).persist()
        assert_same(DIVISIBLE["lstsq"](TALL), DIVISIBLE["lstsq"](A))
        original, killed = ours.Distributed._sum, []

        def sum_after_a_kill(self, work):
            if self.passes.count == 3 and not killed:
                distributed.wait(A)
                holder = next(iter(client.who_has(A).values()))[0]
                killed.append(client.run(os.getpid)[holder])
                os.kill(killed[0], signal.SIGKILL)
            return original(self, work)

        monkeypatch.setattr(ours.Distributed, "_sum", sum_after_a_kill)
        assert_same(DIVISIBLE["rsvd"](TALL), computed(DIVISIBLE["rsvd"](A)))
        assert killed and os.getpid() not in killed
        with contextlib.suppress(TimeoutError):
            client.wait_for_workers(2, timeout=20)  # a cluster closes cleanly once it is whole
