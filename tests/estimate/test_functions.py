import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from tests.support.matrices import DTYPES, Products, grid_laplacian, hermitian, noise


def covers(estimate, truth, confidence=0.95):
    low, high = estimate.interval(confidence)
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", [None, "lanczos"])
def test_logdet_and_other_functions(on, method, dtype):
    values = np.geomspace(1, 100, 120)
    A = hermitian(values, dtype)
    for form in (A, Products(A)):
        found = on(gr.logdet, form, method=method, rng=0)
        assert found.value == pytest.approx(np.log(values).sum(), rel=1e-2 if method else 1e-5)
    found = on(
        gr.trace_function, hermitian(np.log(values) - 2, dtype), np.exp, method=method, rng=0
    )
    assert abs(found.value - values.sum() / np.e**2) < 4 * found.stderr + 1e-2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, Products])
def test_lanczos_breakdown(on, form):
    options = {"method": "lanczos", "rng": 0}
    assert on(gr.logdet, form(2 * np.eye(1000)), **options).value == pytest.approx(693.14718056)
    projector = np.diag(np.arange(500) % 2 * 4.0)
    assert on(gr.trace_function, form(projector), np.sqrt, **options).value == pytest.approx(500)


def test_intervals_cover():
    values = np.geomspace(1, 30, 100)
    A = hermitian(values)
    runs = [gr.logdet(A, 200, n_steps=20, rng=seed) for seed in range(400)]
    assert 0.90 <= np.mean([covers(run, np.log(values).sum()) for run in runs]) <= 0.99


@pytest.mark.parametrize("n_steps", [2, 4, 12, 40])
def test_intervals_allow_for_too_few_steps(n_steps):
    values = np.geomspace(1e-6, 1, 300)
    with pytest.warns(gr.ConvergenceWarning, match="raise `n_steps`"):
        found = gr.logdet(hermitian(values), n_steps=n_steps, rng=0)
    assert not found.converged
    assert abs(found.value - np.log(values).sum()) > 4 * found.stderr
    assert covers(found, np.log(values).sum())


def test_budgets_and_refusals(on):
    A = Products(hermitian(np.geomspace(1, 100, 450)))
    assert 200 < on(gr.logdet, A, 300, rng=0).n_matvecs == A.vectors <= 300
    found = on(gr.logdet, A, rtol=5e-3, method="lanczos", rng=0)
    assert found.converged and found.value == pytest.approx(450 * np.log(10), rel=1e-2)
    for method in ("exact", "lanczos"):
        with pytest.raises(ValueError, match="positive definite"):
            on(gr.logdet, hermitian(np.linspace(-0.2, 1, 50)), method=method, rng=0)
        with pytest.raises(ValueError, match="Hermitian"):
            on(gr.trace_function, noise((50, 50)), np.exp, method=method, rng=0)
        with pytest.raises(ValueError, match="finite value"):
            on(gr.trace_function, -np.eye(50), np.sqrt, method=method, rng=0)


@pytest.mark.parametrize(
    ("name", "truth"), [("494_bus.mtx", 1628.406033), ("bcsstk09.mtx", 17170.25239)]
)
def test_real_determinants(real, name, truth):
    runs = [gr.logdet(real(name), method="lanczos", rng=seed) for seed in range(8)]
    assert all(run.stderr > 0 and run.value == pytest.approx(truth, rel=0.01) for run in runs)
    assert (
        sum(covers(run, truth) for run in runs) >= 6
    )  # true 95% intervals fail this 0.6% of the time


@pytest.mark.parametrize("dtype", DTYPES)
def test_diagonal(on, dtype):
    A = noise((400, 400), dtype) + np.diag(np.arange(400)).astype(dtype)
    found = on(gr.diagonal, Products(A), 200, rng=0)
    off_diagonal = np.sum(abs(A) ** 2, axis=1) - abs(np.diag(A)) ** 2
    assert found.value.dtype == dtype
    assert np.mean(found.stderr**2 / (off_diagonal / 200)) == pytest.approx(1, rel=0.03)
    assert np.mean(abs(found.value - np.diag(A)) ** 2 / found.stderr**2) == pytest.approx(
        1, rel=0.25
    )
    for form in (A, scipy.sparse.csc_array(A), Products(A)):
        assert np.array_equal(on(gr.diagonal, form, 400).value, np.diag(A))
    assert on(gr.diagonal, A, rtol=0.02, method="hutchinson", rng=0).converged


def gaussian_process(n, jitter, dimension=2):
    points = np.random.default_rng(0).random((n, dimension))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 0.045) + jitter * np.eye(n)


@pytest.mark.parametrize("jitter", [1e-2, 1e-5, 1e-8])
def test_kernels_with_jitter_come_out_right(on, jitter):
    K = gaussian_process(900, jitter)
    truth, exact = np.linalg.slogdet(K)[1], on(gr.logdet, K, rng=0)
    assert exact.route == "exact" and exact.value == pytest.approx(truth, rel=1e-7)
    found = on(gr.logdet, A := Products(K), method="lanczos", rng=0)
    assert found.converged and found.route == "deflated" and found.n_matvecs == A.vectors < 6000
    assert found.value == pytest.approx(truth, rel=2e-3) and covers(found, truth, 0.9999)


@pytest.mark.parametrize("method", [None, "lanczos"])
def test_a_slightly_indefinite_matrix_is_refused(on, method):
    one_negative = hermitian(np.r_[-1e-3, np.linspace(1, 2, 499)])
    for A in gaussian_process(600, -2e-7), one_negative:
        with pytest.raises(ValueError, match="positive definite"):
            on(gr.logdet, A, method=method, rng=0)


def test_small_eigenvalues_that_lanczos_has_not_reached_show_in_the_bias():
    L = grid_laplacian(40, 0)
    values, d = np.linalg.eigvalsh(L.toarray()), np.logspace(0, 10, 300)
    count = gr.trace_function(L, lambda x: 1.0 * (x < 0.03), method="lanczos", rng=0)
    assert count.converged and covers(count, (values < 0.03).sum(), 0.9999) and count.bias < 1
    with pytest.warns(gr.ConvergenceWarning, match="too short"):
        found = gr.trace_function(np.diag(d), lambda x: 1 / x, 4000, method="lanczos", rng=0)
    assert found.value < (1 / d).sum() / 2 and covers(found, (1 / d).sum())


def test_no_probes_are_spent_on_a_target_that_the_bias_rules_out():
    A = Products(np.diag(np.logspace(0, -9, 500)))
    with pytest.warns(gr.ConvergenceWarning, match="no number of probes"):
        assert not gr.logdet(A, rtol=1e-3, n_steps=20, rng=0).converged
    assert A.vectors <= 40 * 20


def test_the_exact_route_is_taken_once_it_is_the_cheaper_one():
    easy, hard = (scipy.sparse.diags_array(np.logspace(0, top, 2000)) for top in (0.3, 9))
    assert gr.trace_function(easy, np.log, rng=0).route == "lanczos"
    found = gr.trace_function(hard, np.log, rng=0)
    assert found.route == "exact" and found.value == pytest.approx(9000 * np.log(10))
