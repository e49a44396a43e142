import re

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpurandla as gr
from gpurandla.sketches import SKETCHES
from tests.support.matrices import (
    DTYPES,
    Products,
    distance,
    eps,
    noise,
    orthonormal,
    planted,
    wide,
)

SKETCHED = {"method": "precondition", "rng": 0}


def by_householder(A, b):
    Q, R = np.linalg.qr(A)
    return scipy.linalg.solve_triangular(R, Q.conj().T @ b)


def backward_error(A, b, x):
    """The estimate of Karlson and Walden, relative to |A|_2."""
    U, s, _ = np.linalg.svd(A, full_matrices=False)
    r = (b - A.astype(np.longdouble) @ x).astype(float)
    size = np.linalg.norm(x)
    return np.linalg.norm(s * (U.T @ r) / np.hypot(s, np.linalg.norm(r) / size)) / size / s[0]


@pytest.mark.parametrize("condition", [1e2, 1e6, 1e12])
@pytest.mark.parametrize("residual", [1e-12, 1e-4, 1])
def test_as_accurate_as_householder(on, residual, condition):
    errors = []
    for seed in range(5):
        A, x = planted(3000, 30, np.geomspace(1, 1 / condition, 30), seed=seed), noise(30) / 5
        Q, r = orthonormal(3000, 30, seed=2 * seed + 1), noise(3000, seed=9)
        r -= Q @ (Q.T @ r)
        b = A @ x + residual * r / np.linalg.norm(r)
        found = on(gr.lstsq, A, b, rng=seed)
        assert found.converged and found.rank == 30 and found.n_iter < 60
        assert backward_error(A, b, found.x) < 5 * eps(float)
        errors.append([distance(x, found.x), distance(x, by_householder(A, b))])
        assert found.residual_norm == pytest.approx(np.linalg.norm(b - A @ found.x), rel=1e-3)
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 10 * theirs


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, Products])
@pytest.mark.parametrize(
    ("shape", "rank"), [((400, 20), 20), ((400, 20), 12), ((20, 400), 20), ((20, 400), 12)]
)
@pytest.mark.parametrize("damp", [0, 0.3])
def test_least_norm_for_every_shape_and_rank(on, damp, shape, rank, form, dtype):
    A, b = planted(*shape, np.geomspace(1, 0.05, rank), dtype), noise((shape[0], 2), dtype)
    U, s, Vh = np.linalg.svd(wide(A), full_matrices=False)
    expected = (Vh[:rank].conj().T * (s / (s**2 + damp**2))[:rank]) @ (U[:, :rank].conj().T @ b)
    found = on(gr.lstsq, form(A), b, damp=damp, **SKETCHED)
    assert found.converged and found.x.dtype == dtype and found.rank == (20 if damp else rank)
    assert distance(expected, found.x) < 1000 * eps(dtype)
    assert found.residual_norm == pytest.approx(
        np.linalg.norm(b - A @ found.x), rel=1e-3, abs=1e3 * eps(dtype)
    )


@pytest.mark.parametrize("sketch", SKETCHES)
def test_any_sketch_on_a_coherent_matrix(on, sketch):
    A = np.eye(1500, 60) * np.geomspace(1, 1e-3, 60)
    b = noise(1500, np.complex128)
    found = on(gr.lstsq, A, b, sketch=sketch, rng=0)
    assert found.rank == 60 and distance(b[:60] / np.diag(A), found.x) < 1e-13


@pytest.mark.parametrize("options", [{}, SKETCHED])
def test_hazards(on, options):
    assert on(gr.lstsq, np.ones((50, 2)), np.full(50, 2.0), **options).x == pytest.approx([1, 1])
    assert not on(gr.lstsq, np.eye(6, 2), np.zeros(6), **options).x.any()
    for zero in (np.zeros((6, 2)), np.zeros((6, 20))):
        found = on(gr.lstsq, zero, np.ones(6), **options)
        assert (
            not found.x.any() and found.rank == 0 and found.residual_norm == pytest.approx(6**0.5)
        )
    scales = np.logspace(-150, 150, 10)
    A = noise((300, 10)) * scales
    found = on(gr.lstsq, A, A @ (1 / scales), **options)
    assert found.rank == 10 and found.x * scales == pytest.approx(np.ones(10), rel=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_fused_pass_on_a_large_matrix(dtype):
    A, b = noise((30_003, 41), dtype), noise(30_003, dtype, 1)
    A[:, 0] = A[:, 1] + A[:, 2]
    found = gr.lstsq(A, b, rng=0)
    assert found.rank == 40
    assert distance(np.linalg.lstsq(wide(A), b, rcond=1e-5)[0], found.x) < 300 * eps(dtype)


def test_quick_answers_and_their_limits(on):
    A, b = noise((4000, 20)), noise(4000, seed=1)
    best = on(gr.lstsq, A, b, rng=0)
    for epsilon in (0.5, 0.05):
        quick = on(gr.lstsq, A, b, method="sketch_and_solve", eps=epsilon, rng=0)
        assert quick.converged and quick.n_iter == 0
        assert 1 + epsilon / 20 < quick.residual_norm / best.residual_norm < 1 + epsilon
    rough = on(gr.lstsq, A, b, rtol=1e-4, rng=0)
    assert rough.n_iter < best.n_iter / 2 and np.linalg.norm(
        A @ (rough.x - best.x)
    ) < 1.5e-4 * np.linalg.norm(b)
    with pytest.warns(gr.ConvergenceWarning, match="max_iter"):
        assert not on(gr.lstsq, A, b, max_iter=3, rng=0).converged


@pytest.mark.parametrize(
    ("name", "residual"), [("illc1033", 0.7521578687), ("well1850", 1.278139346)]
)
def test_surveying_problems(on, real, name, residual):
    found = on(gr.lstsq, real(f"{name}.mtx"), real(f"{name}_b.mtx"), **SKETCHED)
    assert found.converged and found.n_iter > 5
    assert found.residual_norm == pytest.approx(residual, rel=1e-9)


@pytest.mark.parametrize(("name", "digits"), [("Longley", 10.9), ("Filip", 8.1), ("Wampler1", 9.5)])
@pytest.mark.parametrize("method", [None, "precondition"])
def test_nist(data, method, name, digits):
    text = (data / f"{name}.dat").read_text()
    certified = np.array(re.findall(r"^\s+B\d+\s+(\S+)", text, re.MULTILINE), float)
    table = np.loadtxt(text.splitlines()[60:])
    y, X = table[:, 0], table[:, 1:]
    A = np.c_[np.ones(len(y)), X] if name == "Longley" else X ** np.arange(len(certified))
    for seed in range(5):
        found = gr.lstsq(A, y, method=method, rng=seed)
        assert found.converged and abs(found.x / certified - 1).max() < 10 ** (1 - digits)
