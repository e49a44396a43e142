"""PCA of single-cell, genotype and climate data."""

import tracemalloc

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from sklearn.decomposition import PCA

import gpurandla as gr
from tests.support.matrices import dense, distance, noise, planted, spectrum

COMPLETE = 30 * planted(200, 50, spectrum("fast", 50)) + 1
COMPLETE[noise(COMPLETE.shape) > 0] = 0
GAPPY = np.where(noise(COMPLETE.shape, seed=1) > 1.3, np.nan, COMPLETE)
GAPPY[:, 7] = np.nan
FILLED = pd.DataFrame(GAPPY).fillna(pd.DataFrame(GAPPY).mean()).fillna(0).to_numpy()
FORMS = {
    "dense": lambda X, on: on.put(X),
    "F order": lambda X, on: on.put(np.asfortranarray(X)),
    "CSR": lambda X, on: on.put(scipy.sparse.csr_array(X)),
    "CSC": lambda X, on: on.put(scipy.sparse.csc_array(X)),
    "stream": lambda X, on: gr.stream(X, device=on.name, block_rows=64),
    "sparse stream": lambda X, on: gr.stream(
        scipy.sparse.csr_array(X), device=on.name, block_rows=64
    ),
    "masked stream": lambda X, on: gr.stream(np.ma.masked_invalid(X), device=on.name),
    "Dask": lambda X, on: da.from_array(X, chunks=(64, 20)),
}


def fetched(found, on, form):
    return found if form == "Dask" else on.get(found)


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_missing_values_count_as_the_mean(on, form, scale):
    X, options = FORMS[form](GAPPY, on), {"scale": scale, "residual": 1e-9, "rng": 0}
    expected, found = gr.pca(FILLED, 3, **options), gr.pca(X, 3, missing="mean", **options)
    scores = np.asarray(fetched(found.transform(X), on, form))
    found = fetched(found, on, form)
    assert distance(expected.components, found.components) < 1e-7
    assert distance(expected.scores, scores) < 1e-7 and abs(found.components[:, 7]).max() < 1e-12
    with pytest.raises(ValueError, match="finite"):
        gr.pca(X, 3)


@pytest.mark.parametrize("form", FORMS)
def test_own_centre_and_scale(on, form):
    center, scale = noise(50), 1 + noise(50, seed=1) ** 2
    found = gr.pca(FORMS[form](COMPLETE, on), 3, center=center, scale=scale, accuracy=1e-10, rng=0)
    s, found = np.linalg.svd((COMPLETE - center) / scale)[1], fetched(found, on, form)
    assert found.singular_values == pytest.approx(s[:3], rel=1e-9)
    assert found.explained_variance_ratio == pytest.approx(s[:3] ** 2 / (s @ s))
    assert np.array_equal(found.mean, center) and np.array_equal(found.std, scale)
    with pytest.raises(ValueError, match="center must be True, False or 50 numbers"):
        gr.pca(COMPLETE, 3, center=center[1:])


@pytest.mark.parametrize("masked", [False, True])
def test_genotypes_with_gaps_are_not_copied(masked):
    rng = np.random.default_rng(0)
    G = rng.integers(-1, 3, (16_000, 1000), np.int8)
    X = np.ma.masked_less(G, 0) if masked else np.where(G < 0, np.nan, G)
    gr.pca(X[:3000], 3, missing="mean", n_iter=1)
    tracemalloc.start()
    found = gr.pca(X, 3, missing="mean", n_iter=1, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * G.size / 2 and found.mean == pytest.approx(
        np.ma.masked_less(G, 0).mean(axis=0)
    )


def log_counts(cells=3000, genes=400):
    """Twelve types of cell, of very unequal numbers, with Poisson noise."""
    rng = np.random.default_rng(0)
    types = (12 * rng.random(cells) ** 2).astype(int)
    rates = np.exp(rng.normal(-2, 1, genes) + rng.normal(0, 0.6, (12, genes)))[types]
    return scipy.sparse.csr_matrix(np.log1p(rng.poisson(rates), dtype=np.float32))


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_from_a_file_to_where_scanpy_looks(on, tmp_path, layout):
    anndata.AnnData((X := log_counts()).asformat(layout)).write_h5ad(
        path := tmp_path / "cells.h5ad"
    )
    stream = gr.stream(path, device=on.name, block_rows=1000)
    found = on.get(gr.pca(stream, 20, residual=1e-3, rng=0))
    arpack = PCA(21, svd_solver="arpack", random_state=0).fit(dense(X).astype(float))
    gaps = -np.diff(np.r_[np.inf, arpack.explained_variance_]) / arpack.explained_variance_
    is_apart = np.minimum(gaps[:-1], gaps[1:]) >= 0.01
    cosines = abs((found.components * arpack.components_[:20]).sum(axis=1))
    assert found.converged and is_apart.sum() > 11 and cosines[is_apart].min() > 0.99

    adata = anndata.read_h5ad(path, backed="r")
    adata.obsm["X_pca"], adata.varm["PCs"] = found.scores, found.components.T
    adata.uns["pca"] = {"variance": found.explained_variance}
    adata.write_h5ad(tmp_path / "out.h5ad")
    adata.file.close()
    again = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert distance(again.obsm["X_pca"], (dense(X) - found.mean) @ again.varm["PCs"]) < 1e-3


def test_a_climate_field_with_land_from_the_command_line(on, cli):
    field = xarray.DataArray(GAPPY.reshape(200, 5, 10), dims=("time", "lat", "lon"), name="sst")
    field.to_netcdf("sst.nc", engine="h5netcdf", encoding={"sst": {"_FillValue": -999.0}})
    expected = gr.pca(FILLED, 3).explained_variance
    for memory in "", "--memory 100kB":
        (record,), _ = cli(f"pca sst.nc --rank 3 --missing mean --device {on.name} {memory}")
        assert record["explained_variance"] == pytest.approx(expected, rel=1e-2)


def test_names_of_cells_and_genes_survive_a_stream(cli):
    adata = anndata.AnnData(log_counts(500, 60))
    adata.obs_names, adata.var_names = "cell" + adata.obs_names, "gene" + adata.var_names
    adata.write_h5ad("cells.h5ad")
    cli("pca cells.h5ad --rank 3 --memory 60kB --out out --format csv --plot out/pca.png")
    for name, names in ("scores", adata.obs_names), ("components", adata.var_names):
        assert list(pd.read_csv(f"out/cells.{name}.csv", index_col=0).index) == list(names)
