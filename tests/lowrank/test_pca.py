import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from bench.memory import peak_bytes
from tests.support.matrices import DTYPES, dense, distance, eps, noise, planted, sparse_noise, wide

FORMS = [np.asarray, np.asfortranarray, scipy.sparse.csr_array, scipy.sparse.csc_array]
every_path = pytest.mark.parametrize("method", [None, "krylov"])


def variances(X, center=True, scale=False):
    X = wide(X)
    std = X.std(axis=0, ddof=1) if scale else np.ones(X.shape[1])
    B = (X - center * X.mean(axis=0)) / np.where(std > 0, std, 1)
    return np.linalg.svd(B, compute_uv=False) ** 2 / (len(X) - 1)


@every_path
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("center", "scale"), [(True, False), (True, True), (False, True)])
def test_against_explicit_centring(on, center, scale, form, dtype, method):
    X = dense(sparse_noise(200, 90, 0.3, dtype))
    X = X * np.float32(0.95) ** np.arange(90, dtype=np.float32) + (X != 0)
    X[:, 3], X[:, 4] = 7, X[:, 4] + 1000
    found = on(gr.pca, form(X), 5, center=center, scale=scale, method=method, rng=0)
    truth = variances(X, center, scale)
    np.testing.assert_allclose(found.explained_variance, truth[:5], rtol=1e-2)
    np.testing.assert_allclose(found.explained_variance_ratio, truth[:5] / truth.sum(), rtol=1e-2)
    assert distance(center * wide(X).mean(axis=0), found.mean) < 1e-14
    assert found.scores.dtype == found.components.dtype == dtype
    assert 0.5 < found.error / np.sqrt(truth[5:].sum() / truth.sum()) < 2


@every_path
@pytest.mark.parametrize("form", FORMS)
def test_large_means_lose_nothing(on, form, method):
    X = np.float32(1e5) + np.tile(np.float32([[1, 0], [-1, 0], [0, 0.5], [0, -0.5]]), (25, 1))
    found = on(gr.pca, form(X), 2, method=method, rng=0)
    np.testing.assert_allclose(found.explained_variance, [50 / 99, 12.5 / 99], rtol=1e-6)
    X = (1e5 + planted(6000, 150, [300, 200, 100])).astype(np.float32)
    found = gr.pca(on.put(form(X)), 3, method=method, rng=0)
    np.testing.assert_allclose(on.get(found.explained_variance), variances(X)[:3], rtol=1e-4)
    assert distance(on.get(found.scores), on(found.transform, form(X))) < 1e-5


def test_long_float32_sums(on):
    found = on(gr.pca, np.tile(np.float32([100, -100]), (10**6, 1)), 1, rng=0)
    assert list(found.mean) == [100, -100] and found.explained_variance[0] == 0


@every_path
def test_whitening_nothing(on, method):
    found = on(gr.pca, np.outer(np.arange(6.0), [1, 2, 0]), 3, whiten=True, method=method, rng=0)
    np.testing.assert_allclose(found.explained_variance, [17.5, 0, 0])
    np.testing.assert_allclose(found.scores.var(axis=0, ddof=1), [1, 0, 0])


@pytest.mark.parametrize("shape", [(150, 90), (90, 150)])
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
@pytest.mark.parametrize("whiten", [False, True])
def test_scores_equal_transform(on, whiten, dtype, shape):
    X = noise(shape, dtype) + 3
    found = gr.pca(on.put(X), 4, n_iter=0, scale=True, whiten=whiten, rng=0)
    assert distance(on.get(found.scores), on(found.transform, X)) < 100 * eps(dtype)
    assert distance(on.get(found.scores)[:1], on(found.transform, X[:1])) < 100 * eps(dtype)
    full = gr.pca(on.put(X[:, :6]), 6, scale=True, whiten=whiten)
    assert distance(X[:, :6], on.get(full.inverse_transform(full.scores))) < 100 * eps(dtype)
    assert gr.estimate_error(on.put(X[:, :6]), full).value < 100 * eps(dtype)


@pytest.mark.parametrize("share", [0.5, 0.95])
@pytest.mark.parametrize("shape", [(300, 120), (120, 300)])
def test_a_share_of_the_variance(on, shape, share):
    X = planted(*shape, 0.93 ** np.arange(120)) + 5
    truth = variances(X)
    found = on(gr.pca, X, share, rng=0)
    assert len(found.components) == np.searchsorted(np.cumsum(truth) / truth.sum(), share) + 1
    assert found.explained_variance_ratio.sum() >= share


@pytest.mark.parametrize(
    "build",
    [
        lambda: noise((4000, 1000)),
        lambda: noise((4000, 1000)) + 1e6,
        lambda: noise((10, 200_000)),
        lambda: scipy.sparse.eye_array(100_000, format="csr"),
    ],
)
def test_centring_copies_nothing(build):
    X = build()
    assert peak_bytes(lambda: gr.pca(X, 2, rng=0)) < 6e6 + 10 * 8 * sum(X.shape) * min(12, *X.shape)


@pytest.mark.parametrize("name", ["reuters.mtx", "optdigits_train.csv", "young1c.mtx"])
def test_real_matrices(on, real, name):
    found = on(gr.pca, real(name), 10, scale=True, rng=0)
    np.testing.assert_allclose(
        found.explained_variance, variances(real(name), scale=True)[:10], rtol=1e-2
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("level", [1e-9, 1.0, 1e9])
def test_a_column_that_is_constant_but_for_rounding_is_not_scaled_up(on, level, dtype):
    X = noise((200, 5), dtype)
    shares = abs(X) / abs(X).sum(axis=1, keepdims=True)
    constant = (dtype(level) * shares).sum(axis=1)
    assert np.ptp(constant) > 0
    found = on(gr.pca, np.c_[X, constant], 5, scale=True, rng=0)
    expected = np.linalg.eigvalsh(np.corrcoef(X.T))[::-1]
    assert found.explained_variance == pytest.approx(expected, rel=1e-5)
    assert abs(found.components[:, 5]).max() < 1e-4
