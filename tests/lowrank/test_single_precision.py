"""A large float64 matrix is searched in float32 where safe; its factors must not show it."""

import numpy as np
import pytest

import gpurandla as gr
from gpurandla.backends.cpu import dense, narrow, products
from tests.support.matrices import distance, planted, rebuilt

SLOW = np.arange(1.0, 201) ** -0.5


@pytest.fixture
def precisions(monkeypatch):
    """Of each product with the input. The kernel runs on any processor, if not always fast."""
    seen, matmul = [], dense.matmul

    def recording(A, X):
        seen.extend([X.dtype.char] * (A.size == 1100 * 900))
        return matmul(A, X)

    monkeypatch.setattr(narrow, "tile_height", lambda: 1)
    monkeypatch.setattr(dense, "matmul", recording)
    monkeypatch.setattr(products, "matmul", recording)
    return seen


@pytest.mark.parametrize("shape", [(1100, 900), (900, 1100)])
@pytest.mark.parametrize("seed", range(3))
def test_the_factors_keep_double_precision(precisions, shape, seed):
    truth = np.r_[30, SLOW[1:]]  # the first vector converges fully, and would show any rounding
    A = planted(*shape, truth)
    U, s, Vh = svd = gr.rsvd(A, 30, rng=seed)
    assert precisions.count("f") == svd.n_passes - 1 and precisions[-1] == "d"
    assert U.dtype == s.dtype == Vh.dtype == np.float64 and svd.converged
    assert max(distance(np.eye(30), Q.T @ Q) for Q in (U, Vh.T)) < 1e-14
    assert distance(np.diag(s), U.T @ A @ Vh.T) < 1e-14
    assert s == pytest.approx(truth[:30], rel=1e-2) and s[0] == pytest.approx(30, rel=1e-11)
    assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (0.5 ** np.arange(200), {}),
        (SLOW[:30], {}),
        (SLOW[:35], {"oversample": 0, "rank": 35}),
        (1e200 * SLOW, {}),
        (1e-42 * SLOW, {}),
        (1e-200 * SLOW, {}),
        (SLOW, {"accuracy": 1e-10}),
        (SLOW, {"n_iter": 6}),
    ],
    ids=[
        "steep",
        "exact rank",
        "no oversampling",
        "huge",
        "subnormal",
        "tiny",
        "accurate",
        "fixed",
    ],
)
def test_double_precision_is_kept_where_rounding_would_show(precisions, truth, options):
    svd = gr.rsvd(planted(1100, 900, truth), **{"rank": 30, **options}, rng=0)
    assert set(precisions[1:]) == {"d"}
    assert svd.s == pytest.approx(truth[: len(svd.s)], rel=options.get("accuracy", 1e-2), abs=0)
    assert (svd.error < 1e-13) == (len(truth) == len(svd.s))


def test_nan_is_still_refused(precisions):
    A = planted(1100, 900, SLOW)
    A[-1, -1] = np.nan
    with pytest.raises(ValueError, match="must be finite"):
        gr.rsvd(A, 30)
