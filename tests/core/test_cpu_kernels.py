"""The paths that only large operands reach."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpurandla as gr
from gpurandla.backends.cpu import dense, hashing, narrow, sparse, threads
from tests.support.matrices import distance, eps, noise, sparse_noise, wide

REALS = [np.float32, np.float64]


@pytest.fixture(params=[1, 4], ids=["AVX2", "AVX-512"])
def tile(request, monkeypatch):
    """Either shape runs on any processor, if not always fast."""
    monkeypatch.setattr(narrow, "tile_height", lambda: request.param)


@pytest.mark.usefixtures("tile")
@given(
    st.integers(64, 700),
    st.integers(64, 700),
    st.integers(6, 150),
    st.sampled_from(["CC", "CF", "FC", "FF"]),
    st.sampled_from(["ff", "dd", "df"]),
)
def test_narrow_products(m, n, width, orders, dtypes):
    A = noise((m + 1, n + 1), np.dtype(dtypes[0])).copy(orders[0])[1:, 1:]
    X = noise((n, width), np.dtype(dtypes[1])).copy(orders[1])
    assert distance(wide(A) @ X, narrow.product(A, X)) < 20 * eps(X.dtype)


@pytest.mark.parametrize("shape", [(130, 9001), (9001, 130), (1100, 1100)])
@pytest.mark.parametrize("parts", [2, 7, 200])
def test_narrow_products_for_any_number_of_threads(tile, monkeypatch, shape, parts):
    monkeypatch.setattr(threads, "thread_count", lambda: parts)
    monkeypatch.setattr(threads, "run_all", lambda work, jobs: list(map(work, jobs)))
    monkeypatch.setattr(threads, "_GRAIN", 1)
    A, X = noise(shape), noise((shape[1], 13))
    for form in (A, np.asfortranarray(A), A[::-1].copy()[::-1]):
        assert distance(A @ X, narrow.product(form, X)) < 20 * eps(A.dtype)


@pytest.mark.parametrize("shape", [(3, 70, 200), (3, 200, 70)])
@pytest.mark.parametrize("shared", [False, True])
def test_narrow_products_of_stacks(tile, shape, shared):
    A, X = noise(shape, np.float32), noise((3, shape[2], 11), np.float32)
    X = X[0] if shared else X
    for form in (A, A.swapaxes(1, 2).copy().swapaxes(1, 2)):
        assert np.allclose(narrow.product(form, X), wide(A) @ X, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", [*REALS, np.complex64])
def test_large_products(dtype):
    A, X = noise((70_001, 67), dtype), noise((67, 45), dtype)
    assert distance(wide(A) @ X, dense.matmul(A, X)) < 20 * eps(dtype)
    for other in (A, A[:, :40]):
        assert distance(wide(A).conj().T @ other, dense.inner(A, other)) < 20 * eps(dtype)


@pytest.mark.parametrize("dtype", REALS)
@pytest.mark.parametrize("width", [1, 2, 9, 16, 33, 49, 60, 70, 128])
def test_sparse_products(dtype, width):
    A = sparse_noise(3000, 900, 0.1, dtype)
    A.data[A.indptr[2900] :] = 0
    A.eliminate_zeros()
    for form in (A, A.T):
        X = noise((form.shape[1], width), dtype)
        assert distance(wide(form) @ X, sparse.matmul(form, X)) < 20 * eps(dtype)


@pytest.mark.parametrize("lower", [False, True])
def test_triangular_solves_read_one_triangle(on, lower):
    R, B = noise((150, 150)) + 30 * np.eye(150), noise((150, 3), np.complex128)
    found = on(on.backend.dense.solve_triangular, R, B, lower)
    assert distance(B, (np.tril(R) if lower else np.triu(R)) @ found) < 1e-14


@pytest.mark.parametrize(
    ("features", "height"), [("+avx2,+fma,+avx512f", 4), ("+avx2,+fma,-avx512f", 1), ("+neon", 0)]
)
def test_the_processor_chooses_the_tile(monkeypatch, features, height):
    monkeypatch.setattr(narrow, "config", SimpleNamespace(CPU_FEATURES=features))
    assert narrow.tile_height.__wrapped__() == height


@pytest.mark.parametrize("kind", [gr.CountSketch, gr.SparseSign])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_hashing_in_the_order_of_the_buckets(monkeypatch, kind, dtype):
    monkeypatch.setattr(hashing, "_CACHED_BYTES", 0)
    monkeypatch.setattr(hashing, "_SORTED_JOBS", 1500)
    A, S = sparse_noise(4000, 30, 0.05, dtype), kind(40, 4000, rng=0)
    for form in A, gr.stream(A, device="cpu", block_rows=2500):
        assert distance(S.toarray() @ wide(A), S @ form) < 20 * eps(dtype)


@pytest.mark.parametrize("dtype", [*REALS, np.complex64])
@pytest.mark.parametrize("width", [1, 3])
def test_a_sparse_sweep_is_its_two_products(on, dtype, width):
    A, X = sparse_noise(6000, 900, 0.1, dtype), noise((900, width), dtype)
    Y = on.put(U := noise((6000, width), dtype, 1)).copy()
    back = on(on.backend.sparse.product_and_back, A, X, Y)
    assert distance(expected := wide(A) @ X + U, on.get(Y)) < 20 * eps(dtype)
    assert distance(wide(A).conj().T @ expected, back) < 20 * eps(dtype)
