"""The paths that only large operands reach."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpurandla.backends.cpu import dense, narrow, sparse, threads
from tests.support.matrices import distance, eps, noise, sparse_noise, wide

REALS = [np.float32, np.float64]


@given(
    st.integers(64, 700),
    st.integers(64, 700),
    st.integers(6, 150),
    st.sampled_from(["CC", "CF", "FC", "FF"]),
    st.sampled_from(["ff", "dd", "df"]),
)
def test_narrow_products(m, n, width, orders, dtypes):
    A, X = (
        noise((m + 1, n + 1), np.dtype(dtypes[0])).copy(orders[0])[1:, 1:],
        noise((n, width), np.dtype(dtypes[1])).copy(orders[1]),
    )
    assert distance(wide(A) @ X, narrow.product(A, X)) < 20 * eps(X.dtype)


@pytest.mark.parametrize("shape", [(130, 9001), (9001, 130), (1100, 1100)])
@pytest.mark.parametrize("parts", [2, 7, 200])
def test_narrow_products_for_any_number_of_threads(monkeypatch, shape, parts):
    monkeypatch.setattr(threads, "thread_count", lambda: parts)
    monkeypatch.setattr(threads, "run_all", lambda work, jobs: list(map(work, jobs)))
    monkeypatch.setattr(threads, "_GRAIN", 1)
    A, X = noise(shape), noise((shape[1], 13))
    for form in (A, np.asfortranarray(A), A[::-1].copy()[::-1]):
        assert distance(A @ X, narrow.product(form, X)) < 20 * eps(A.dtype)


@pytest.mark.parametrize("shape", [(3, 70, 200), (3, 200, 70)])
@pytest.mark.parametrize("shared", [False, True])
def test_narrow_products_of_stacks(shape, shared):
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
@pytest.mark.parametrize("width", [1, 2, 9, 16, 33, 70])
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
