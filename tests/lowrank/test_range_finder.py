import numpy as np
import pytest

import gpurandla as gr
from tests.support.matrices import DTYPES, assert_orthonormal, distance, planted, spectrum


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(150, 100), (100, 150)])
def test_by_rank_and_by_tol(on, shape, dtype):
    A = planted(*shape, 0.8 ** np.arange(100), dtype)
    for options, width in [({"rank": 10}, 20), ({"tol": 1e-2}, 21)]:
        found = on(gr.range_finder, A, rng=0, **options)
        assert found.Q.shape == (shape[0], width)
        assert_orthonormal(found.Q)
        error = distance(A, found.Q @ (found.Q.conj().T @ A))
        assert error <= options.get("tol", 0.05)
        assert 0.5 < found.error / error < 2


@pytest.mark.parametrize("kind", ["fast", "slow", "step"])
@pytest.mark.parametrize("q", [0, 1, 2])
def test_expected_error_bounds(kind, q):
    k, p, s = 10, 5, spectrum(kind, 100)
    A = planted(120, 100, s)
    options = {"oversample": p, "n_iter": q, "method": "subspace"}
    bases = [gr.range_finder(A, k, rng=seed, **options).Q for seed in range(20)]
    residuals = [A - Q @ (Q.T @ A) for Q in bases]
    tail = s[k:] ** (2 * q + 1)
    bound = (1 + (k / (p - 1)) ** 0.5) * tail[0] + np.e * (k + p) ** 0.5 / p * np.linalg.norm(tail)
    assert np.mean([np.linalg.norm(R, 2) for R in residuals]) <= bound ** (1 / (2 * q + 1))
    frobenius = np.mean([np.linalg.norm(R) for R in residuals])
    assert frobenius <= (1 + k / (p - 1)) ** 0.5 * np.linalg.norm(s[k:])
