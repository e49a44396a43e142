import numpy as np
import pytest

import gpurandla as gr
from tests.support.matrices import DTYPES, distance, eps, noise, planted


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("start", [None, 0.0, 50.0])
def test_any_start(on, start, dtype):
    A = planted(100, 100, np.linspace(1, 0.2, 100), dtype)
    x0 = None if start is None else start * noise((100, 100), dtype)
    found = on(gr.inv, A, x0=x0, method="project", rng=0)
    assert found.route == "project" and found.n_iter > 3
    assert found.converged and found.x.dtype == dtype
    assert distance(np.linalg.inv(A), found.x) < max(1e-7, 500 * eps(dtype))
    assert (np.diff(found.history) < 0).all()


def test_a_good_start_converges_quadratically(on):
    A = planted(60, 60, np.linspace(1, 0.2, 60))
    found = on(gr.inv, A, x0=np.linalg.inv(A + 1e-3 * noise((60, 60))), rtol=1e-13)
    assert (
        found.route == "newton_schulz"
        and on(gr.inv, A, x0=A).route == on(gr.inv, A).route == "exact"
    )
    assert found.n_iter <= 4 and (found.history[1:-1] <= found.history[:-2] ** 2).all()


def test_ill_conditioned_and_singular(on):
    assert on(gr.inv, planted(80, 80, np.logspace(0, -7, 80)), rng=0).converged
    with pytest.warns(gr.ConvergenceWarning, match="ill-conditioned"):
        assert not on(gr.inv, planted(80, 80, np.logspace(0, -12, 80)), rng=0).converged
    for A in (np.ones((3, 3)), np.zeros((3, 3)), planted(80, 80, np.ones(79))):
        with pytest.raises(np.linalg.LinAlgError, match="singular"):
            on(gr.inv, A, rng=0)
