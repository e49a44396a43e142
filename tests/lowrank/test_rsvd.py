import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import gpurandla as gr
from bench.memory import peak_bytes
from gpurandla.sketches import SKETCHES
from tests.support.matrices import (
    DTYPES,
    Products,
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

# None lets small problems be solved directly; the names force an iteration.
every_path = pytest.mark.parametrize("method", [None, "krylov", "subspace"])
SPECTRA = ["fast", "slow", "flat", "clustered", "step"]


def assert_well_formed(svd, dtype):
    assert (svd.U.dtype, svd.s.dtype, svd.Vh.dtype) == (dtype, np.finfo(dtype).dtype, dtype)
    assert_orthonormal(svd.U)
    assert_orthonormal(svd.Vh.T)
    assert (np.diff(svd.s) <= 0).all()
    assert (svd.Vh.real.max(axis=1) >= abs(svd.Vh).max(axis=1) * (1 - 20 * eps(dtype))).all()


@every_path
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(60, 40), (40, 60), (400, 150)])
def test_exact_low_rank(on, shape, dtype, method):
    A = planted(*shape, [3, 2, 1], dtype)
    svd = on(gr.rsvd, A, 3, method=method, rng=0)
    assert_well_formed(svd, dtype)
    np.testing.assert_allclose(svd.s, [3, 2, 1], rtol=30 * eps(dtype))
    assert distance(A, rebuilt(svd)) < 30 * eps(dtype)
    assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize(
    ("method", "accuracy"), [(None, 1e-2), ("krylov", 1e-2), ("krylov", 1e-6), ("subspace", 1e-2)]
)
def test_values_are_within_accuracy(on, kind, accuracy, method):
    s = spectrum(kind, 200)
    for seed in range(3):
        A = planted(300, 200, s, seed=seed)
        svd = on(gr.rsvd, A, 15, accuracy=accuracy, method=method, rng=seed)
        assert svd.converged
        assert abs(svd.s / s[:15] - 1).max() < accuracy
        assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, Products])
@pytest.mark.parametrize("dtype", DTYPES)
def test_tiny_values_keep_the_precision_of_the_input(on, dtype, form):
    s = np.logspace(0, np.log10(1000 * eps(dtype)), 20)
    A = planted(300, 200, s, dtype)
    svd = on(gr.rsvd, form(A), 20, method="krylov", rng=0)
    assert abs(svd.s - s).max() < 10 * eps(dtype)
    assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_huge_value_does_not_hide_a_flat_tail(on, dtype):
    s = np.r_[1e-4 / eps(dtype), spectrum("flat", 199)]
    svd = on(gr.rsvd, planted(300, 200, s, dtype), 8, rng=0)
    assert abs(svd.s / s[:8] - 1).max() < 1e-2


def test_noise_converges_or_warns(on):
    A = noise((2000, 200))
    truth = np.linalg.svd(A, compute_uv=False)[:5]
    assert abs(on(gr.rsvd, A, 5, n_iter=0, rng=0).s / truth - 1).max() > 0.1
    assert abs(on(gr.rsvd, A, 5, method="krylov", rng=0).s / truth - 1).max() < 1e-2
    with pytest.warns(gr.ConvergenceWarning, match="oversample") as caught:
        svd = on(gr.rsvd, A, 5, method="subspace", accuracy=1e-12, oversample=0, rng=0)
    assert not svd.converged
    assert "gpurandla" not in caught[0].filename.split("/")[-3:-1]


@pytest.mark.parametrize("sketch", SKETCHES)
@pytest.mark.parametrize("sparse", [False, True])
def test_any_sketch(on, sketch, sparse):
    A = sparse_noise(150, 220) @ scipy.sparse.diags_array(spectrum("slow", 220))
    svd = on(gr.rsvd, A if sparse else dense(A), 6, sketch=sketch, rng=0)
    np.testing.assert_allclose(svd.s, np.linalg.svd(dense(A), compute_uv=False)[:6], rtol=1e-2)


@every_path
@pytest.mark.parametrize("form", [np.asarray, Products])
@pytest.mark.parametrize(("kind", "tol"), [("fast", 1e-11), ("slow", 0.5), ("clustered", 1e-2)])
def test_tol_is_reached_with_nearly_the_least_rank(on, kind, tol, form, method):
    s = spectrum(kind, 200)
    A = planted(200, 260, s)
    svd = on(gr.rsvd, form(A), tol=tol, method=method, rng=0)
    least = np.sum(np.sqrt(np.cumsum(s[::-1] ** 2)) > tol * np.linalg.norm(s))
    assert svd.converged
    assert distance(A, rebuilt(svd)) <= tol
    assert least <= len(svd.s) <= 1.2 * least + 1


def test_tol_below_rounding_warns(on):
    with pytest.warns(gr.ConvergenceWarning, match="double precision"):
        svd = on(gr.rsvd, planted(200, 150, [3, 2, 1], np.float32), tol=1e-12, rng=0)
    assert not svd.converged
    assert len(svd.s) == 3


def test_more_iterations_never_hurt_and_krylov_wins(on):
    A = planted(300, 200, spectrum("slow", 200))
    values = {
        method: np.array([on(gr.rsvd, A, 10, n_iter=q, method=method, rng=1).s for q in range(4)])
        for method in ("krylov", "subspace")
    }
    assert all((np.diff(s, axis=0) > -1e-14).all() for s in values.values())
    assert (values["krylov"][1:, -1] > values["subspace"][1:, -1]).all()


@pytest.mark.parametrize("n_iter", [0, 2])
def test_passes_are_counted(on, n_iter):
    A = Products(noise((200, 100)))
    assert on(gr.rsvd, A, 5, n_iter=n_iter, rng=0).n_passes == A.calls == 2 * n_iter + 2


@every_path
@pytest.mark.parametrize("size", [1, 8])
@pytest.mark.parametrize("ones", [4, 0])
def test_rank_below_k(on, ones, size, method):
    A = np.zeros((30 * size, 50 * size))
    A[range(ones), range(ones)] = 1
    svd = on(gr.rsvd, A, 6, method=method, rng=0)
    assert_well_formed(svd, np.float64)
    np.testing.assert_allclose(svd.s, np.arange(6) < ones, atol=1e-14)
    assert svd.converged and svd.error < 1e-14


@every_path
def test_small_cases(on, method):
    def values(A, k):
        return on(gr.rsvd, A, k, method=method, rng=0).s

    for A in (np.array([[3.0, 4.0]]), np.array([[3.0], [4.0]])):
        assert values(A, 1) == pytest.approx([5]) == values(Products(A), 1)
    A = noise((7, 4))
    np.testing.assert_allclose(values(A, 4), np.linalg.svd(A, compute_uv=False))
    for rank in (-1, 0, 5, 2.5, True):
        with pytest.raises((ValueError, TypeError), match="rank must be an integer from 1 to 4"):
            values(A, rank)
    A = np.full((20, 10), 200, np.uint8)
    assert values(A, 1) == pytest.approx([2828.427]) == values(scipy.sparse.csr_array(A), 1)
    duplicates = scipy.sparse.csr_matrix(([1.0, 2, 4], [0, 0, 1], [0, 2, 3]))
    assert values(duplicates, 2) == pytest.approx([4, 3])
    assert duplicates.nnz == 3
    wraps = scipy.sparse.coo_array((np.uint8([200, 200]), ([0, 0], [0, 0])), shape=(2, 2))
    assert gr.rsvd(wraps, 1, method=method).s == pytest.approx([400])


@pytest.mark.parametrize("n_iter", [1, 20])
@pytest.mark.parametrize("c", [1e20, 1e-25])
def test_many_iterations_at_extreme_scales(on, c, n_iter):
    A = (c * planted(60, 40, [3, 2, 1])).astype(np.float32)
    for method in ("krylov", "subspace"):
        s = on(gr.rsvd, A, 3, n_iter=n_iter, method=method, rng=0).s
        np.testing.assert_allclose(s, c * np.array([3, 2, 1]), rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_signs_do_not_depend_on_the_seed(on, dtype):
    A = planted(90, 120, [3, 2, 1], dtype)
    exact = gr.rsvd(A, 3, oversample=90)
    for seed in range(10):
        svd = on(gr.rsvd, A, 3, method="krylov", rng=seed)
        assert distance(exact.U, svd.U) + distance(exact.Vh, svd.Vh) < 1e-12


def test_scipy_operators():
    A = planted(90, 120, [3, 2, 1], np.complex128)
    make = scipy.sparse.linalg.LinearOperator
    both = make(A.shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=A.dtype)
    assert gr.rsvd(both, 3).s == pytest.approx([3, 2, 1])
    with pytest.raises(TypeError, match="rmatvec"):
        gr.rsvd(make(A.shape, lambda x: A @ x, dtype=A.dtype), 3)


@pytest.mark.parametrize(
    "build",
    [
        lambda: noise((3000, 2000)),
        lambda: noise((2000, 3000), np.complex64).T,
        lambda: noise((10, 200_000)),
        lambda: scipy.sparse.eye_array(200_000, 60, format="csr"),
        lambda: scipy.sparse.eye_array(100_000, format="csr"),
    ],
)
def test_memory_is_that_of_the_factors(build):
    A = build()
    peak = peak_bytes(lambda: gr.rsvd(A, 10 if min(A.shape) > 10 else 2, rng=0))
    assert peak < 12 * sum(A.shape) * min(20, *A.shape) * A.dtype.itemsize


@given(st.integers(1, 120), st.integers(1, 120), st.sampled_from(SPECTRA), st.data())
def test_random_problems(on, m, n, kind, data):
    rank, dtype = data.draw(st.integers(1, min(m, n))), data.draw(st.sampled_from(DTYPES))
    s = spectrum(kind, min(m, n))
    svd = on(gr.rsvd, planted(m, n, s, dtype), rank, method="krylov", rng=m)
    assert_well_formed(svd, dtype)
    assert (abs(svd.s - s[:rank]) <= 1e-2 * s[:rank] + 40 * eps(dtype) * s[0]).all()


@pytest.mark.parametrize("name", ["reuters.mtx", "optdigits_train.csv", "young1c.mtx"])
@pytest.mark.parametrize("method", [None, "krylov"])
def test_real_matrices(on, real, name, method):
    A = real(name)
    svd = on(gr.rsvd, A, 20, method=method, rng=0)
    np.testing.assert_allclose(svd.s, np.linalg.svd(dense(A), compute_uv=False)[:20], rtol=1e-2)
    assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n_iter", [0, 2])
def test_the_error_of_an_exact_rank_is_rounding_and_not_its_root(on, dtype, n_iter):
    A = planted(700, 600, np.linspace(1, 0.2, 30), dtype)
    svd = on(gr.rsvd, A, 30, n_iter=n_iter, rng=0)
    assert 0.5 < svd.error / distance(A, rebuilt(svd)) < 2
