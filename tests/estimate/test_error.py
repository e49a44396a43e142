import numpy as np
import pytest

import gpurandla as gr
from tests.support.matrices import DTYPES, Products, distance, planted, rebuilt, spectrum


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_form_of_approximation(on, dtype):
    A = planted(150, 100, spectrum("slow", 100), dtype)
    svd = gr.rsvd(A, 10, rng=0)
    B = rebuilt(svd).astype(dtype)
    for form in (svd, tuple(svd), (svd.U * svd.s, svd.Vh), B, Products(B)):
        found = on(gr.estimate_error, A, form, rng=0)
        assert found.value == pytest.approx(distance(A, B), rel=0.1)
        assert found.absolute == pytest.approx(np.linalg.norm(A - B), rel=0.1)
    spectral = on(gr.estimate_error, Products(A), svd, ord=2, rng=0)
    assert spectral.absolute == pytest.approx(np.linalg.norm(A - B, 2), rel=1e-2)
    basis = gr.range_finder(A, 10, rng=0)
    assert on(gr.estimate_error, A, basis, rng=0).value == pytest.approx(basis.error, rel=0.2)
    with pytest.raises(ValueError, match="multiply out"):
        on(gr.estimate_error, A, (svd.U, svd.U))


@pytest.mark.parametrize(("ord", "s"), [("fro", [1.0]), (2, np.r_[1, np.full(79, 0.8)])])
def test_the_bound_holds_where_the_estimate_falls_short(ord, s):
    A = planted(80, 80, s)
    runs = [
        gr.estimate_error(A + np.eye(80), np.eye(80), ord=ord, n_probes=2, rng=i)
        for i in range(300)
    ]
    absolute = np.array([(run.absolute, run.upper_bound(0.05) / run.value) for run in runs])
    assert np.mean(absolute[:, 0] < 1) > 0.5
    assert np.mean(absolute.prod(axis=1) < 1) <= 0.05
    assert absolute[0, 1] < 7
