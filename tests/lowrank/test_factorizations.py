import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import gpurandla as gr
from bench.memory import peak_bytes
from tests.support.matrices import DTYPES, assert_orthonormal, distance, eps, noise, planted, wide


def kahan(n, dtype):
    triangle = np.eye(n) - np.cos(1.2) * np.triu(np.ones((n, n)), 1)
    return (np.sin(1.2) ** np.arange(n)[:, None] * triangle * (1 - 1e-7) ** np.arange(n)).astype(
        dtype
    )


MATRICES = {
    "noise": lambda dtype: noise((210, 200), dtype),
    "wide": lambda dtype: planted(105, 170, 0.95 ** np.arange(105), dtype),
    "deficient": lambda dtype: planted(150, 140, np.ones(100), dtype),
    "graded": lambda dtype: noise((150, 140), dtype) * np.float32(np.logspace(-12, 0, 140)),
    "kahan": lambda dtype: kahan(140, dtype),
    "tall": lambda dtype: planted(500, 40, np.logspace(0, -20, 40), dtype),
    "tall kahan": lambda dtype: planted(900, 90, np.ones(90), dtype) @ kahan(90, dtype),
    "zero": lambda dtype: np.zeros((400, 35), dtype),
    "row": lambda dtype: noise((1, 4), dtype),
}


def tails(R):
    return np.sqrt(np.cumsum(np.sum(abs(wide(R)) ** 2, axis=1)[::-1]))[::-1]


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("kind", MATRICES)
def test_pivoted_qr_against_lapack(on, kind, dtype):
    A = MATRICES[kind](dtype)
    Q, R, P = found = on(gr.qrcp, A, rng=0)
    reference = scipy.linalg.qr(A, mode="economic", pivoting=True)[1]
    assert R.shape == reference.shape and Q.dtype == R.dtype == dtype
    assert sorted(P) == list(range(A.shape[1])) and not np.tril(R, -1).any()
    assert_orthonormal(Q)
    assert distance(A[:, P], wide(Q) @ R) < 30 * eps(dtype) > found.error
    if "kahan" in kind:  # exact greedy pivots move nothing here; LAPACK's rounding sometimes does
        reference = max(reference, np.linalg.qr(A, mode="r"), key=lambda R: abs(R[-1, -1]))
    slack = 2 if kind != "noise" else 1.2 + 20 / np.arange(len(R), 0, -1)
    assert (tails(R) <= slack * tails(reference) + 30 * eps(dtype) * np.linalg.norm(A)).all()


@pytest.mark.parametrize("method", ["householder", "cholesky"])
def test_modes_and_methods(on, method):
    A = planted(400, 40, 0.7 ** np.arange(40), np.complex64)
    R, P = on(gr.qrcp, scipy.sparse.csr_array(A), mode="r", method=method, rng=0)
    assert distance(A[:, P].conj().T @ A[:, P], R.conj().T @ R) < 1e-5


def test_the_cholesky_path_needs_no_help_on_hard_matrices(monkeypatch):
    monkeypatch.setattr("gpurandla.lowrank.qrcp._by_householder", None)
    for kind in ("tall", "zero"):
        assert gr.qrcp(MATRICES[kind](np.float64), rng=0).error < 1e-14


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("options", [{"rank": 20}, {"tol": 1e-3}])
def test_stopping_early(on, options, dtype):
    A = planted(150, 130, 0.9 ** np.arange(130), dtype)
    Q, R, P = qr = on(gr.qrcp, A, rng=0, **options)
    U, T, Vh = utv = on(gr.utv, A, rng=0, **options)
    for found, basis, error in [
        (qr, Q, distance(A[:, P], Q @ R)),
        (utv, U, distance(A, U @ T @ Vh)),
    ]:
        assert_orthonormal(basis)
        assert basis.shape[1] == options.get("rank", basis.shape[1]) < 85
        assert error <= options.get("tol", 2.5 * 0.9**20)
        assert 0.5 < found.error / error < 2


def test_stopping_early_copies_nothing():
    A = noise((3000, 2000))
    for method in (gr.qrcp, gr.utv, gr.interp_decomp, gr.cur):
        assert peak_bytes(lambda: method(A, 10, rng=0)) < A.nbytes / 4  # noqa: B023


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("kind", MATRICES)
def test_utv_tracks_the_singular_values(on, kind, dtype):
    A = MATRICES[kind](dtype)
    U, T, Vh = found = on(gr.utv, A, rng=0)
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    assert T.shape == (min(A.shape),) * 2 and T.dtype == dtype and not np.tril(T, -1).any()
    # Reflections lose a little, and LAPACK's SVD of a block drops entries below eps^(7/8).
    rounding = 30 * eps(dtype) + eps(dtype) ** (7 / 8)
    assert distance(A, wide(U) @ T @ Vh) < rounding > found.error
    s = np.linalg.svd(wide(A), compute_uv=False)
    floor = rounding * np.linalg.norm(s)
    # Each block of 128 is found as a range without oversampling, after three products. So its
    # diagonal interlaces the values of what is left, and theory bounds the rest.
    for start in range(0, len(T), 128):
        left = np.linalg.svd(wide(T[start:, start:]), compute_uv=False)
        diagonal = np.diag(T).real[start : start + 128]
        assert (diagonal <= left[: len(diagonal)] + floor).all()
        assert (left >= s[start:] - floor).all()
        for k, value in enumerate(diagonal[: None if len(left) <= 128 else -4], 1):
            assert value >= left[k - 1] / range_finder_factor(left, k, len(diagonal)) - floor


def range_finder_factor(s, k, width, failure=1e-9):
    """By how much value k can fall short in a range of that width, with that probability.

    It is sqrt(1 + |S2^3 G2 G1^+ S1^-3|^2) for the blocks G1 and G2 of the Gaussian start (Gu, 2015,
    theorem 4.3), with |G1^+| from proposition 10.4 of Halko, Martinsson and Tropp. S2 holds the
    values from any place j on, at the price of the oversampling, and the best j is taken.
    """
    if len(s) <= width or s[k - 1] == 0:
        return 1.0
    j = np.arange(k, width)
    inverse = np.e * width**0.5 / (width - j + 1) * failure ** (-1 / (width - j + 1))
    tail = (s[j] / s[k - 1]) ** 3 * (
        (len(s) - j) ** 0.5 + width**0.5 + (-2 * np.log(failure)) ** 0.5
    )
    return np.hypot(1, (tail * inverse).min())


def test_the_bound_for_utv_needs_its_power_iteration():
    s = 0.9 ** np.arange(200)
    shortfall = [
        s[:90] / np.diag(gr.utv(planted(200, 200, s), n_iter=q, rng=0).T)[:90] for q in (0, 1)
    ]
    bounds = [range_finder_factor(s, k, 128) * (1 + 1e-9) for k in range(1, 91)]
    assert max(bounds) < 1.1 and (shortfall[1] <= bounds).all() and (shortfall[0] > bounds).any()


def test_utv_at_a_rank_has_a_target(on):
    s = np.r_[10, 9, np.ones(598)]
    A = planted(700, 600, s)
    found = on(gr.utv, A, 2, rng=0)
    assert found.converged and np.diag(found.T) == pytest.approx(s[:2], rel=0.01)
    flat = scipy.sparse.diags_array(np.r_[4, np.ones(49_999)]).tocsr()
    with pytest.warns(gr.ConvergenceWarning, match="raise `n_iter`"):
        assert not on(gr.utv, flat, 1, n_iter=0, rng=0).converged
