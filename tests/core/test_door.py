"""Each kind of object that users hold, through each sort of entry."""

import datetime
import tracemalloc

import anndata
import dask.array as da
import h5py
import ml_dtypes
import networkx
import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.sparse
import sparse
import xarray

import gpurandla as gr
from gpurandla.sklearn import PCA, TruncatedSVD
from tests.support.matrices import distance, noise

# Small integers, which every type of number holds exactly.
M = np.round(3 * noise((40, 12))) * (noise((40, 12), seed=1) > 0)
CSR = scipy.sparse.csr_array(M)


def torch():
    return pytest.importorskip("torch")


def jax(module="numpy"):
    return pytest.importorskip(f"jax.{module}")


def backed(folder, X):
    anndata.AnnData(X).write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad", backed="r")


def in_hdf5(folder):
    return h5py.File(folder / "a.h5", "w").create_dataset("A", data=M)


def mapped(folder):
    np.save(folder / "a.npy", M)
    return np.load(folder / "a.npy", mmap_mode="r")


def of_unknown_length(_):
    padded = da.from_array(np.r_[M, np.full((5, 12), 99.0)], chunks=(16, 12))
    return padded[padded[:, 0] < 99]


class OnlyArray:
    def __array__(self, dtype=None, copy=None):
        return M


KINDS = {
    "list": lambda _: M.tolist(),
    "int8": lambda _: M.astype(np.int8),
    "bfloat16": lambda _: M.astype(ml_dtypes.bfloat16),
    "nothing masked": lambda _: np.ma.array(M, mask=False),
    "__array__": lambda _: OnlyArray(),
    "memmap": mapped,
    "h5py": in_hdf5,
    "pandas": lambda _: pd.DataFrame(M),
    "nullable pandas": lambda _: pd.DataFrame(M).astype("Int64"),
    "sparse pandas": lambda _: pd.DataFrame(M).astype(pd.SparseDtype(float, 0)),
    "polars": lambda _: polars.DataFrame(M, orient="row"),
    "arrow": lambda _: pyarrow.table({str(j): column for j, column in enumerate(M.T)}),
    "xarray": lambda _: xarray.DataArray(M),
    "chunked xarray": lambda _: xarray.DataArray(M).chunk({"dim_0": 16}),
    "dask of unknown length": of_unknown_length,
    "anndata": lambda _: anndata.AnnData(CSR),
    "backed anndata": lambda folder: backed(folder, CSR),
    "backed dense X": lambda folder: backed(folder, M).X,
    "backed CSC X": lambda folder: backed(folder, CSR.tocsc()).X,
    "pydata COO": lambda _: sparse.COO(M),
    "pydata GCXS": lambda _: sparse.GCXS(M),
    "torch": lambda _: torch().tensor(M),
    "torch bfloat16": lambda _: torch().tensor(M).bfloat16(),
    "torch COO": lambda _: torch().tensor(M).to_sparse(),
    "torch CSR": lambda _: torch().tensor(M).to_sparse_csr(),
    "jax": lambda _: jax().asarray(M),
    "jax bfloat16": lambda _: jax().asarray(M, "bfloat16"),
    "jax BCOO": lambda _: jax("experimental.sparse").BCOO.fromdense(M, nse=400),
    "jax BCSR": lambda _: jax("experimental.sparse").BCSR.fromdense(M),
}


def as_chunks(A):
    """A Dask array whose only chunk is this object."""
    return da.Array({("held", 0, 0): (lambda: A,)}, "held", ((40,), (12,)), meta=np.empty((0, 0)))


S, CENTRED = (np.linalg.svd(X, compute_uv=False)[:2] for X in (M, M - M.mean(axis=0)))
ENTRIES = {
    "function": (lambda A: gr.rsvd(A, 2, rng=0).s, S),
    "second operand": (lambda A: gr.lstsq(M, A, rng=0).x, np.eye(12)),
    "sketch": (lambda A: gr.Gaussian(3, 40, rng=0) @ A, gr.Gaussian(3, 40, rng=0) @ M),
    "stream": (lambda A: gr.rsvd(gr.stream(A, device="cpu", block_rows=16), 2, rng=0).s, S),
    "update": (lambda A: gr.StreamingSVD(M.shape, 12, rng=0).update(A).result().s[:2], S),
    "chunk": (lambda A: gr.rsvd(as_chunks(A), 2, rng=0).s, S),
    "estimator": (lambda A: PCA(2).fit(A).singular_values_, CENTRED),
    "transform": (lambda A: TruncatedSVD(2).fit(M).transform(A), TruncatedSVD(2).fit_transform(M)),
}
every_entry = pytest.mark.parametrize("entry", ENTRIES)


@pytest.mark.filterwarnings("ignore:X has feature names")
@pytest.mark.filterwarnings("ignore:Sparse (CSR tensor support|invariant checks)")
@every_entry
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gives_the_right_answer(kind, entry, tmp_path):
    call, expected = ENTRIES[entry]
    assert distance(expected, call(KINDS[kind](tmp_path))) < 1e-5


MASKED = np.ma.masked_greater(M, 5)
REFUSED = {
    "masked": (MASKED, ValueError, "masked|finite"),
    "masked rows": (list(MASKED), ValueError, "masked|finite"),
    "masked chunks": (da.from_array(MASKED, chunks=(16, 12)), ValueError, "masked|finite"),
    "dates": (np.zeros(M.shape, "datetime64[s]"), TypeError, "datetime64"),
    "a column of dates": (
        pd.DataFrame(M[:, 1:]).assign(day=datetime.datetime(2020, 1, 1)),
        TypeError,
        "'day' has dtype datetime64",
    ),
    "categories": (pd.DataFrame(M).astype("category"), TypeError, "category"),
    "a graph": (networkx.path_graph(40), TypeError, "Graph.*to_scipy_sparse_array"),
    "a data set": (xarray.Dataset({"a": xarray.DataArray(M)}), TypeError, "Dataset"),
    "a dictionary": ({0: 1}, TypeError, "dict"),
}


@every_entry
@pytest.mark.parametrize("kind", REFUSED)
def test_what_is_not_numbers_is_refused_everywhere(kind, entry):
    value, error, message = REFUSED[kind]
    with pytest.raises(error, match=message):
        ENTRIES[entry][0](value)


@pytest.mark.parametrize("dtype", [np.int8, np.float16, ml_dtypes.bfloat16, bool])
@pytest.mark.parametrize("order", "CF")
def test_narrow_numbers_are_widened_a_tile_at_a_time(dtype, order):
    G = np.random.default_rng(0).integers(0, 3, (16_000, 1000), np.int8).astype(dtype, order=order)
    expected = gr.pca(G.astype(np.float64), 3, n_iter=1, rng=0).singular_values
    gr.pca(G[:3000], 3, n_iter=1)
    tracemalloc.start()
    found = gr.pca(G, 3, n_iter=1, rng=0).singular_values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert distance(expected, found) < 1e-5 and peak < G.size * found.itemsize / 2


def test_narrow_numbers_on_each_device(on, monkeypatch):
    monkeypatch.setattr(on.backend.device, "tile_bytes", 1000)
    for narrow in M.astype(np.int8), M.astype(np.float16).T:
        assert distance(S, on(gr.rsvd, narrow, 2, n_iter=4, rng=0).s) < 1e-5
    assert distance([S, S], on(gr.rsvd, np.float16([M, M]), 2, rng=0).s) < 1e-5
