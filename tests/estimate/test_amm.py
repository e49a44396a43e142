import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from tests.support.matrices import DTYPES, Products, dense, distance, eps, noise, sparse_noise

RULES = ["importance", "length_squared", "uniform"]


def factors(dtype=np.float64, n=200):
    return noise((6, n), dtype) * np.linspace(0.3, 2, n, dtype=np.float32), noise((n, 5), dtype, 1)


@pytest.mark.parametrize("method", [*RULES, "gaussian", "countsketch", "srft"])
def test_unbiased_with_the_predicted_error(method):
    A, B = factors(np.complex128)
    runs = [gr.amm(A, B, 20, method=method, rng=seed) for seed in range(500)]
    errors = np.array([run.toarray() - A @ B for run in runs])
    mean_square = np.mean(abs(errors) ** 2) * errors[0].size
    assert np.linalg.norm(errors.mean(axis=0)) ** 2 < 2.5 * mean_square / 500
    if method in RULES:
        predicted = runs[0].error_bound ** 2 - np.linalg.norm(A @ B) ** 2 / 20
        assert mean_square == pytest.approx(predicted, rel=0.1)
    else:
        assert mean_square < runs[0].error_bound ** 2 < 3 * mean_square


def test_importance_sampling_is_best():
    A, B = factors()
    best, *others = (gr.amm(A, B, 20, method=rule).error_bound for rule in RULES)
    weights = np.linalg.norm(A, axis=0) * np.linalg.norm(B, axis=1)
    assert best == pytest.approx(weights.sum() / 20**0.5)
    assert best < min(others)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [None, "uniform", "sparse_sign"])
def test_all_forms_agree(on, dtype, method):
    A, B = sparse_noise(30, 400, 0.05, dtype), sparse_noise(400, 20, 0.05, dtype, 3)
    expected = gr.amm(dense(A), dense(B), 50, method=method, rng=0).toarray()
    for pair in [(A, B), (A.tocsc(), dense(B)), (dense(A).T.copy().T, B.tocsc())]:
        product = gr.amm(*on.put(pair), 50, method=method, rng=0)
        assert product.left.shape == (30, 50)
        assert distance(expected, on.get(product.toarray())) < 30 * eps(dtype)
    assert scipy.sparse.issparse(on(gr.amm, A, B, 50).left)


@pytest.mark.parametrize("method", [*RULES, "gaussian"])
def test_eps_and_delta(on, method):
    A, B = factors(n=3000)
    runs = [on(gr.amm, A, B, eps=0.2, delta=0.1, method=method, rng=seed) for seed in range(5)]
    allowed = 0.2 * np.linalg.norm(A) * np.linalg.norm(B)
    assert 250 <= runs[0].n_samples <= 500
    assert runs[0].error_bound <= allowed * 0.1**0.5 * (1 + 1e-9)
    assert all(np.linalg.norm(run.toarray() - A @ B) < allowed for run in runs)


def test_edge_cases(on):
    A, B = factors(n=10)
    exact = on(gr.amm, A, B, 10)
    assert exact.error_bound == 0 and distance(A @ B, exact.toarray()) < 1e-15
    zero = on(gr.amm, 0 * A, B, 3)
    assert zero.error_bound == 0 and not zero.toarray().any()
    duplicates = scipy.sparse.csr_matrix(([1.0, 2, 4], [0, 0, 1], [0, 2, 3]))
    assert on(gr.amm, duplicates, duplicates, 1).error_bound == pytest.approx(25)
    free = on(gr.amm, Products(A), Products(B), 4, method="gaussian", rng=0)
    assert distance(gr.amm(A, B, 4, method="gaussian", rng=0).toarray(), free.toarray()) < 1e-14
    with pytest.raises(TypeError, match="only products"):
        on(gr.amm, Products(A), B, 4)
    with pytest.raises(ValueError, match="10 rows"):
        on(gr.amm, A, A, 4)


def test_reuters_has_the_predicted_error(real):
    A = real("reuters.mtx").astype(float)
    exact = dense(A @ A.T)
    runs = [gr.amm(A, A.T, 500, rng=seed) for seed in range(60)]
    mean_square = np.mean([np.sum((run.toarray() - exact) ** 2) for run in runs])
    assert mean_square == pytest.approx(runs[0].error_bound ** 2 - np.sum(exact**2) / 500, rel=0.1)
