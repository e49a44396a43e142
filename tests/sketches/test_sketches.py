import operator

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.spatial
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st

import gpurandla as gr
from bench.memory import peak_bytes
from tests.support.matrices import DTYPES, Products, distance, eps, noise, sparse_noise

KINDS = [gr.Gaussian, gr.Rademacher, gr.CountSketch, gr.SparseSign, gr.SRFT, gr.SRHT, gr.Givens]
every_kind = pytest.mark.parametrize("kind", KINDS)


def with_wide_indices(A):
    A = A.copy()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    return A


@every_kind
@pytest.mark.parametrize("dtype", DTYPES)
def test_products_match_the_explicit_matrix(on, kind, dtype):
    S, sparse = kind(21, 301, rng=3), sparse_noise(301, 19, 0.1, dtype)
    A, E, tolerance = sparse.toarray(), S.toarray(), 30 * eps(dtype)
    forms = [A, np.asfortranarray(A), np.repeat(A, 2, axis=1)[:, ::2], sparse, sparse.tocsc()]
    for form in [
        *forms,
        with_wide_indices(sparse),
        with_wide_indices(sparse.tocsc()),
        sparse.tocoo(),
    ]:
        product = on(operator.matmul, S, form)
        assert product.dtype == dtype
        assert distance(E @ A, product) < tolerance
        assert distance(A.T @ E.T, on(operator.matmul, form.T, S.T)) < tolerance
    assert distance(E @ A, on(operator.matmul, S, Products(A))) < tolerance
    Y = noise((21, 4), dtype)
    assert distance(E.T @ Y, on(operator.matmul, S.T, Y)) < tolerance
    assert distance(Y.T @ E, on(operator.matmul, Y.T, S)) < tolerance


@every_kind
@given(st.integers(1, 300), st.integers(1, 700), st.integers(1, 40), st.sampled_from("CF"))
def test_any_size(on, kind, d, n, columns, order):
    S, A = kind(d, n, rng=n), noise((n, columns)).copy(order)
    assert distance(S.toarray() @ A, on(operator.matmul, S, A)) < 1e-13


@every_kind
def test_vectors_lists_and_frames(on, kind):
    S, x = kind(5, 30, rng=0), noise(30)
    expected = S.toarray() @ x
    for product in (on(operator.matmul, S, x), on(operator.matmul, x, S.T), S @ list(x)):
        assert distance(expected, product) < 1e-14
    assert distance(expected[None], (S @ pd.DataFrame(x)).T) < 1e-14
    with pytest.raises(ValueError, match="30 rows"):
        on(operator.matmul, S, np.ones((29, 2)))


@every_kind
def test_large_products_do_not_depend_on_threads(kind):
    S, A = kind(300, 40_000, rng=0), noise((40_000, 33))
    with threadpoolctl.threadpool_limits(1):
        alone = S @ A
    for form in (A, np.asfortranarray(A), scipy.sparse.csr_array(A), scipy.sparse.csc_array(A)):
        assert distance(alone, S @ form) < 1e-13


@every_kind
def test_squares_are_right_on_average(kind):
    assert np.sum((kind(20, 100, rng=0) @ np.eye(100)) ** 2) == pytest.approx(100, rel=0.15)
    mean = np.mean([(S := kind(6, 11, rng=seed).toarray()).T @ S for seed in range(800)], axis=0)
    assert abs(mean - np.eye(11)).max() < 5 * (2 / 6 / 800) ** 0.5


def test_countsketch_variance():
    B, d = noise((60, 2)), 10
    squares = [np.sum((gr.CountSketch(d, 60, rng=seed) @ B) ** 2) for seed in range(2000)]
    G = B @ B.T
    assert np.var(squares) == pytest.approx(
        2 * (np.sum(G**2) - np.sum(np.diag(G) ** 2)) / d, rel=0.2
    )


@pytest.mark.parametrize(("nnz", "d"), [(1, 7), (3, 7), (8, 50), (8, 5), (13, 40)])
def test_sparse_sign_columns(on, nnz, d):
    E = on(operator.matmul, gr.SparseSign(d, 90, nnz=nnz, rng=0), np.eye(90))
    assert (np.count_nonzero(E, axis=0) == min(nnz, d)).all()
    np.testing.assert_allclose(np.sum(E**2, axis=0), 1)


@pytest.mark.parametrize("kind", [gr.SRFT, gr.SRHT, gr.Givens])
def test_transforms_have_orthogonal_rows(on, kind):
    E = on(operator.matmul, kind(100, 512, rng=0), np.eye(512))
    assert distance(5.12 * np.eye(100), E @ E.T) < 1e-13


@pytest.mark.parametrize("sketch", ["rademacher", "sparse_sign", "srft", "srht", "givens"])
def test_coherent_input_is_captured_as_well_as_by_gaussians(sketch):
    A = np.diag(np.where(np.arange(1024) < 64, 1, 1e-6))

    def median_error(name):
        bases = (gr.range_finder(A, 64, n_iter=0, sketch=name, rng=seed).Q for seed in range(7))
        return np.median([distance(A, Q @ (Q.T @ A)) for Q in bases])

    assert median_error(sketch) < 1.5 * median_error("gaussian")


def test_johnson_lindenstrauss():
    X, d = noise((50, 2000)), gr.jl_dimension(50, 0.3)
    assert d == 435
    for seed in range(3):
        moved = scipy.spatial.distance.pdist(X @ gr.Gaussian(d, 2000, rng=seed).T, "sqeuclidean")
        assert abs(moved / scipy.spatial.distance.pdist(X, "sqeuclidean") - 1).max() < 0.3


@pytest.mark.parametrize("kind", [gr.Gaussian, gr.CountSketch, gr.SparseSign, gr.SRFT, gr.Givens])
def test_the_matrix_is_never_built(kind):
    S, A = kind(1000, 100_000, rng=0), noise((100_000, 2))
    assert peak_bytes(lambda: S @ A) < 8 * 1000 * 100_000 / 10
