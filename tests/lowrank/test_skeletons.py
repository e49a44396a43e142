import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpurandla as gr
from gpurandla.sketches import SKETCHES
from tests.support.matrices import DTYPES, Products, dense, distance, eps, planted, spectrum, wide

CUR_METHODS = ["id", "leverage", "length_squared", "uniform"]


def lapack_error(A, k):
    R = scipy.linalg.qr(wide(A), mode="r", pivoting=True)[0]
    return np.linalg.norm(R[k:, k:]) / np.linalg.norm(R)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, Products])
@pytest.mark.parametrize("axis", [0, 1])
def test_interpolation_is_as_good_as_lapack(on, axis, form, dtype):
    A = planted(110, 140, 0.8 ** np.arange(110), dtype)
    indices, Z = found = on(gr.interp_decomp, form(A), 12, axis=axis, rng=0)
    B, Z = (A, Z) if axis else (A.T, Z.T)
    assert Z.dtype == dtype and np.array_equal(Z[:, indices], np.eye(12)) and abs(Z).max() < 2
    assert distance(B, B[:, indices] @ Z) < 1.4 * lapack_error(B, 12)
    assert 0.5 < found.error / distance(B, B[:, indices] @ Z) < 2
    assert on(gr.estimate_error, A, found, rng=0).value == pytest.approx(found.error, rel=0.5)


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize(("tol", "n_iter"), [(1e-2, 0), (1e-9, 1)])
def test_interpolation_to_a_tolerance(on, tol, n_iter, sketch):
    A = planted(130, 120, 0.75 ** np.arange(120))
    indices, Z = on(gr.interp_decomp, A, tol=tol, sketch=sketch, n_iter=n_iter, rng=0)
    assert distance(A, A[:, indices] @ Z) <= tol < lapack_error(A, len(indices) - 5)
    assert len(set(indices)) == len(indices)


def test_power_iteration_picks_better_columns():
    A = planted(300, 300, np.where(np.arange(300) < 10, 1, 0.05))

    def mean_error(q):
        runs = [gr.interp_decomp(A, 10, n_iter=q, oversample=2, rng=seed) for seed in range(10)]
        return np.mean([distance(A, A[:, J] @ Z) for J, Z in runs])

    assert mean_error(1) < 0.97 * mean_error(0)


@pytest.mark.parametrize(
    "A", [np.ones((40, 50)), np.eye(30, 50) * (np.arange(50) < 4), np.zeros((9, 8))]
)
def test_rank_below_k(on, A):
    indices, Z = on(gr.interp_decomp, A, 6, rng=0)
    assert distance(A, A[:, indices] @ Z) < 1e-14 and abs(Z).max() < 1 + 1e-14
    C, U, R = on(gr.cur, A, 6, rng=0)
    assert distance(A, C @ U @ R) < 1e-14


@pytest.mark.parametrize("method", CUR_METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_cur_holds_actual_rows_and_columns(on, form, dtype, method):
    s = spectrum("step", 120)
    A = planted(150, 120, s, dtype)
    there = gr.cur(on.put(form(A)), 5, method=method, rng=0)
    C, U, R = found = on.get(there)
    assert scipy.sparse.issparse(C) == scipy.sparse.issparse(R) == (form is not np.asarray)
    assert np.array_equal(dense(C), A[:, found.columns]) and np.array_equal(dense(R), A[found.rows])
    product = wide(C) @ U @ wide(R)
    assert 0.5 < found.error / distance(A, product) < 2
    if method != "length_squared":
        assert np.linalg.norm(A - product) < 4 * np.linalg.norm(s[5:])
    assert distance(product @ A[0], on(there.matmat, A[0])) < 1e5 * eps(dtype)
    assert distance(product.conj().T @ A[:, :2], on(there.rmatmat, A[:, :2])) < 1e5 * eps(dtype)


@pytest.mark.parametrize("tol", [0.3, 1e-6])
def test_cur_to_a_tolerance(on, tol):
    A = planted(100, 90, 0.7 ** np.arange(90))
    found = on(gr.cur, A, tol=tol, rng=0)
    assert found.converged and tol / 20 < distance(A, found.C @ found.UR) <= tol


def test_cur_is_applied_stably(on):
    A = planted(100, 90, np.logspace(0, -14, 30))
    found = gr.cur(on.put(A), 28, rng=0)
    C, U, R = on.get(tuple(found))
    assert distance(A, on(found.matmat, np.eye(90))) < 1e-12
    assert found.error / 3 < distance(A, C @ U @ R) < 3 * found.error < 1e-6
    with pytest.warns(gr.ConvergenceWarning, match="above tol"):
        assert not on(gr.cur, A, tol=1e-12, rng=0).converged


def test_length_squared_guarantee():
    A, r, s = planted(200, 600, spectrum("fast", 40)), 16, 2000
    options = {"method": "length_squared", "n_rows": r, "n_columns": s}
    runs = [gr.cur(A, 4, rng=seed, **options) for seed in range(10)]
    mean = np.mean([np.linalg.norm(A - C @ U @ R, 2) ** 2 for C, U, R in runs])
    assert mean < np.linalg.norm(A) ** 2 * (2 * r / s)  # here the rows alone lose next to nothing


def test_leverage_finds_what_uniform_sampling_misses():
    A = 1e-3 * planted(400, 400, np.ones(400)) + np.diag(np.arange(400) < 3)
    errors = {m: gr.cur(A, 3, method=m, rng=0).error for m in ("leverage", "uniform")}
    assert errors["leverage"] < 0.02 and errors["uniform"] > 0.5


@pytest.mark.parametrize(
    "name", ["reuters.mtx", "optdigits_train.csv", "young1c.mtx", "bcsstk09.mtx"]
)
def test_every_method_on_real_matrices(real, name):
    A, k = real(name), 15
    s = np.linalg.svd(dense(A), compute_uv=False)
    best = np.linalg.norm(s[k:]) / np.linalg.norm(s)
    runs = [
        method(A, k, rng=0)
        for method in (gr.interp_decomp, gr.cur, gr.qrcp, gr.utv, gr.sampled_svd, gr.sketched_svd)
    ]
    with warnings.catch_warnings():  # three of the spectra are too flat for one pass
        warnings.simplefilter("ignore", gr.ConvergenceWarning)
        runs.append(gr.StreamingSVD(A.shape, k, rng=0).update(A).result())
    for found in runs:
        true = gr.estimate_error(A, found, n_probes=A.shape[1]).value
        assert best - 1e-14 < true < 1.8 * best
        assert found.error == pytest.approx(true, rel=0.25)
