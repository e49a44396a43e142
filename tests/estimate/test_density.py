import numpy as np
import pytest
import scipy.sparse

import gpurandla as gr
from tests.support.matrices import DTYPES, Products, hermitian, noise

VALUES = np.r_[9, 6, np.linspace(-1, 1, 398) ** 3]


def smoothed(values, found):
    offsets = (found.grid - values[:, None]) / found.width
    return np.exp(-(offsets**2) / 2).mean(axis=0) / (found.width * (2 * np.pi) ** 0.5)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("seed", range(2))
def test_within_its_error_bars_of_the_true_density(on, dtype, seed):
    A = Products(hermitian(VALUES, dtype, seed))
    grid, density = found = on(gr.spectral_density, A, 390, rng=seed)
    assert found.route == "lanczos" and found.converged and A.vectors == found.n_matvecs <= 390
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=1e-4) and density.min() >= 0
    error, spread = (
        np.trapezoid(y, grid) for y in (abs(density - smoothed(VALUES, found)), found.stderr)
    )
    assert spread / 10 < error < 3 * spread < 0.3


def test_sign_probes_leave_only_truncation_on_a_diagonal(on):
    values = np.linspace(-1, 1, 2000) ** 3
    A = scipy.sparse.diags_array(values).tocsr()
    found = on(gr.spectral_density, A, width=0.01, grid=4000, rng=0)
    error = np.trapezoid(abs(found.density - smoothed(values, found)), found.grid)
    assert found.converged and error < found.bias + 1e-3
    with pytest.warns(gr.ConvergenceWarning, match="raise `width`"):
        assert not on(gr.spectral_density, A, width=0.01, n_steps=20, rng=0).converged


def test_a_small_matrix_is_solved_and_any_grid_holds_the_mass(on):
    A = hermitian(VALUES)
    found = on(gr.spectral_density, A, grid=8000)
    assert found.route == "exact" and not found.stderr.any()
    assert found.density == pytest.approx(smoothed(VALUES, found), abs=1e-4)
    for grid in 5, np.array([-30.0, -2, 0, 0.1, 30]):
        points, density = on(gr.spectral_density, A, grid=grid)
        assert len(points) == 5 and np.trapezoid(density, points) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("value", [0, 3])
def test_one_repeated_eigenvalue(on, value):
    grid, density = on(gr.spectral_density, value * np.eye(50), n_steps=5, rng=0)
    assert np.trapezoid(grid * density, grid) == pytest.approx(value, abs=1e-4)


def test_only_hermitian_matrices(on):
    with pytest.raises(ValueError, match="Hermitian"):
        on(gr.spectral_density, noise((50, 50)), n_steps=5)
