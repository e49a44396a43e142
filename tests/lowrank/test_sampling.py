import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from tests.support.matrices import (
    DTYPES,
    assert_orthonormal,
    dense,
    distance,
    eps,
    noise,
    planted,
    rebuilt,
    sparse_noise,
    spectrum,
)

METHODS = [
    (gr.sampled_svd, {}),
    (gr.sketched_svd, {"eps": 1.0}),
    (gr.sketched_svd, {"method": "projection"}),
]


@pytest.mark.parametrize(("method", "options"), METHODS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_exact_at_low_rank(on, form, dtype, method, options):
    for A in (planted(160, 200, [3, 2, 1], dtype), np.zeros((9, 7), dtype)):
        svd = on(method, form(A), 4, rng=0, **options)
        assert_orthonormal(svd.U)
        assert_orthonormal(svd.Vh.T)
        assert svd.U.dtype == dtype and distance(A, rebuilt(svd)) < 100 * eps(dtype)


def test_sampled_svd_has_its_additive_guarantee(on):
    # Many tiny columns in one direction: unweighted or evenly drawn, they would win.
    A = 1e-3 * noise((30, 3000), np.complex128)
    A[0, :3], A[1, 3:] = 10, 0.1
    s = np.linalg.svd(A, compute_uv=False)
    for seed in range(5):
        svd = on(gr.sampled_svd, A, 1, eps=0.1, delta=0.5, rng=seed)
        assert np.linalg.norm(A - rebuilt(svd)) ** 2 <= np.sum(s[1:] ** 2) + 0.2 * np.sum(s**2)
        assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize("method", ["two_sided", "projection"])
@pytest.mark.parametrize("kind", ["fast", "slow", "step"])
@pytest.mark.parametrize("epsilon", [0.5, 0.2])
def test_sketched_svd_is_within_one_plus_eps(epsilon, kind, method):
    s = spectrum(kind, 300)
    A = planted(900, 1100, s)
    for seed in range(3):
        svd = gr.sketched_svd(A, 5, eps=epsilon, method=method, rng=seed)
        assert np.linalg.norm(A - rebuilt(svd)) <= (1 + epsilon) * np.linalg.norm(s[5:])
        assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


def exact_scores(A, rank):
    return np.sum(abs(np.linalg.svd(dense(A), full_matrices=False)[0][:, :rank]) ** 2, axis=1)


@pytest.mark.parametrize("dtype", DTYPES)
def test_leverage_scores(on, dtype):
    tall = noise((5000, 12), dtype) * np.float32(np.logspace(0, -2, 5000) ** 2)[:, None]
    tall[:, 0] = tall[:, 1]
    scores = on(gr.leverage_scores, tall, rng=0)
    assert scores.dtype == np.finfo(dtype).dtype and scores.sum() == pytest.approx(11, rel=1e-3)
    np.testing.assert_allclose(scores, exact_scores(tall, 11), rtol=0.2)
    A = planted(80, 300, spectrum("fast", 8), dtype)
    np.testing.assert_allclose(on(gr.leverage_scores, A, rng=0), exact_scores(A, 8), rtol=1e-3)
    np.testing.assert_allclose(on(gr.leverage_scores, A, 3, rng=0), exact_scores(A, 3), rtol=1e-3)
    assert not on(gr.leverage_scores, 0 * A).any()


def test_leverage_scores_of_sparse_and_real_data(on, real):
    A = sparse_noise(6000, 20, 0.05)
    np.testing.assert_allclose(
        on(gr.leverage_scores, A, rng=0), exact_scores(A, 20), rtol=0.2, atol=1e-12
    )
    digits = real("optdigits_train.csv")[:, :64]
    np.testing.assert_allclose(on(gr.leverage_scores, digits), exact_scores(digits, 62), rtol=1e-6)


def test_a_sample_that_misses_a_direction_says_so(on):
    A = noise((300, 200)) * np.r_[1e4, 1e4, np.full(6, 30.0), np.ones(192)]
    with pytest.warns(gr.ConvergenceWarning, match="after the first 2 may be less than half"):
        assert not on(gr.sampled_svd, A, 8, rng=0).converged
    assert on(gr.sampled_svd, A, 2, rng=0).n_passes == 2  # a gap spares the check its passes


@pytest.mark.filterwarnings("ignore::gpurandla.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(6))
def test_merged_rows_and_columns_cannot_blow_a_value_up(on, seed):
    s = np.r_[np.linspace(2, 1, 120), np.full(1880, 1e-7)]
    svd = on(gr.sketched_svd, scipy.sparse.diags_array(s).tocsr(), 10, rng=seed)
    assert (svd.s <= s[:10] * (1 + 1e-12)).all() and svd.error < 1.1
    assert svd.converged and (svd.s > s[:10] / 2).all()
