"""Files under version_1/ were written by the first release. They must never be written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import sklearn.base

import gpurandla as gr
from gpurandla.results import Result, fields_of
from tests.support.catalogue import CATALOGUE
from tests.support.matrices import dense, distance, noise

FIXTURES = Path(__file__).parent / "version_1"
SEEDED = [name for name, entry in CATALOGUE.items() if entry.is_seeded]


@pytest.mark.parametrize("name", SEEDED)
def test_round_trip(on, name, tmp_path):
    entry = CATALOGUE[name]
    result = entry.call(on.put(scipy.sparse.csr_array(entry.matrix(np.float32))), rng=2**65)
    gr.save(result, tmp_path / "result")
    result, loaded = on.get(result), on.get(gr.load(tmp_path / "result", device=on.name))
    assert type(loaded) is type(result) and loaded.options == result.options
    for (name, mine), (_, theirs) in zip(
        fields_of(result).items(), fields_of(loaded).items(), strict=True
    ):
        for a, b in zip(*(x if type(x) is tuple else [x] for x in (mine, theirs)), strict=True):
            assert np.array_equal(dense(a), dense(b)) and dense(a).dtype == dense(b).dtype, name


def test_numpy_reads_the_file(tmp_path):
    svd = gr.rsvd(noise((9, 8)), 2, rng=7)
    gr.save(svd, tmp_path / "svd.npz")
    with np.load(tmp_path / "svd.npz") as file:
        assert (file["format_version"], file["kind"], file["seed"]) == (1, "SVDResult", 7)
        assert np.array_equal(file["Vh"], svd.Vh) and '"rank": 2' in str(file["options"])


def test_refusals_and_absent_fields(tmp_path):
    path, X = tmp_path / "a.npz", noise((9, 2))
    gr.save(gr.qrcp(X, mode="r"), path)
    assert len(tuple(gr.load(path))) == 2
    with pytest.raises(TypeError, match="pickle"):
        gr.save(gr.kernel_ridge(X, X, kernel=lambda A, B: A @ B.T), path)
    with pytest.raises(FileNotFoundError, match="folder"):
        gr.save(gr.qrcp(X), tmp_path / "missing" / "a.npz")
    np.savez(path, U=X)
    with pytest.raises(ValueError, match=r"a\.npz is damaged or not a gpurandla file"):
        gr.load(path)


RELEASED = [x for x in Result.__subclasses__() if x not in (gr.TuckerResult, gr.SpectralDensity)]


@pytest.mark.parametrize("kind", RELEASED, ids=lambda kind: kind.__name__)
def test_version_1_results_open_whole(kind):
    path = FIXTURES / f"{kind.__name__}.npz"
    loaded = gr.load(path)
    assert type(loaded) is kind and kind.__name__ in gr.__all__ and loaded.seed == 1
    with np.load(path) as file:
        for name in set(file) - {"format_version", "kind", "options"}:
            field, _, part = name.partition(".")
            value = getattr(loaded, field)
            assert np.array_equal(getattr(value, part) if part else value, file[name])


@pytest.mark.parametrize(("kind", "values"), [(gr.StreamingSVD, 1), (gr.StreamingEigh, 0)])
def test_version_1_streams_resume(kind, values):
    """Each holds the upper half of ones((8, 8)). This also pins the random streams of a seed."""
    resumed = kind.load(FIXTURES / f"{kind.__name__}.npz").update(np.ones((4, 8)), row=4).result()
    assert distance([8.0], resumed[values]) < 1e-13 and resumed.error < 1e-13


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("name", ["PCA", "TruncatedSVD", "KernelRidge", "RandomProjection"])
def test_version_1_estimators_unpickle_and_work(name):
    """Each file holds a fitted estimator, some rows, and what it then made of them."""
    estimator, X, expected = pickle.loads((FIXTURES / f"{name}.pickle").read_bytes())
    apply = estimator.predict if name == "KernelRidge" else estimator.transform
    assert distance(expected, apply(X)) < 1e-13 and repr(estimator).startswith(name)
    assert name == "RandomProjection" or "seed=1" in repr(estimator.result_)
    assert sklearn.base.clone(estimator).fit(X, X[:, 0]).n_features_in_ == 6
