import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

import gpurandla as gr
from gpurandla.linalg.cg import cg
from tests.support.matrices import dense, distance, grid_laplacian, laplacian, noise, sparse_noise


def balanced(L, b):
    labels = scipy.sparse.csgraph.connected_components(L)[1]
    return b - (np.bincount(labels, b) / np.bincount(labels))[labels]


def test_the_factor_is_right_in_expectation():
    L, mean = laplacian(abs(noise((7, 7)))) + scipy.sparse.diags_array([1.0, 0, 0, 2, 0, 0, 0]), 0
    for seed in range(1500):
        M = gr.approx_cholesky(L, rng=seed)
        U = np.zeros((7, 7))
        U[:, M.order] = np.eye(7) - dense(M.F)
        mean += (U.T * M.pivots) @ U / 1500
    assert distance(L, mean) < 0.01 < 0.03 < distance(L, (U.T * M.pivots) @ U)


@pytest.mark.parametrize("side", [15, 60])
def test_wild_weights_take_few_iterations_and_little_fill(on, side):
    L = grid_laplacian(side)
    b = balanced(L, noise(side**2))
    found = on(gr.solve_laplacian, L, b, rng=0)
    assert found.converged and found.n_iter < 45
    assert np.linalg.norm(b - L @ found.x) == pytest.approx(found.residual_norm, rel=0.1)
    assert found.residual_norm <= 1e-8 * np.linalg.norm(b)
    assert gr.approx_cholesky(L, rng=0).F.nnz < L.nnz


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("form", [dense, scipy.sparse.csc_array])
def test_components_isolated_nodes_and_dominant_rows(on, form, dtype):
    grounded = grid_laplacian(5, 1) + scipy.sparse.diags_array(np.eye(25)[3])
    blocks = [grid_laplacian(6, 1), np.zeros((1, 1)), grounded, [[2.0]], laplacian(np.ones((9, 9)))]
    L = scipy.sparse.block_diag(blocks, format="csr")
    x = np.linalg.pinv(dense(L), 1e-10) @ (L @ noise((72, 2), np.complex128))
    found = on(gr.solve_laplacian, form(L.astype(dtype)), L @ x, rng=0)
    assert found.converged and distance(x, found.x) < (1e-3 if dtype == np.float32 else 1e-6)
    assert not on(gr.solve_laplacian, form(L.astype(dtype)), np.zeros(72)).x.any()


def test_a_graph_dense_enough_to_outgrow_the_first_allocation(on):
    L = laplacian(abs(sparse_noise(1500, 1500, 0.004)))
    assert on(gr.solve_laplacian, L, L @ noise(1500), rng=0).converged


def test_scipy_takes_the_preconditioner():
    L, steps = grid_laplacian(30), []
    b = balanced(L, noise(900))
    x, info = scipy.sparse.linalg.cg(
        L, b, M=gr.approx_cholesky(L, rng=0), rtol=1e-8, callback=steps.append
    )
    assert info == 0 and len(steps) < 40 and distance(b, L @ x) < 2e-8
    assert scipy.sparse.linalg.cg(L, b, rtol=1e-8, maxiter=400)[1] > 0


def test_messages_name_the_cause(on):
    L, b = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 0]]), np.array([1.0, -1, 0])
    for message, system in [
        (r"positive entry.*\(0, 1\)", (abs(L), b)),
        ("dominant, but row 1", (L - np.diag([0, 0.1, 0]), b)),
        ("symmetric", (np.triu(L), b)),
        ("sums to 3 on the one that has 1 node.*node 2", (L, b + np.array([0, 0, 3]))),
    ]:
        with pytest.raises(ValueError, match=message):
            on(gr.solve_laplacian, *system)
    L = grid_laplacian(15)
    with pytest.warns(gr.ConvergenceWarning, match="max_iter"):
        assert not on(gr.solve_laplacian, L, L @ noise(225), max_iter=2).converged


@pytest.mark.parametrize("name", ["bcspwr10.mtx", "ca-GrQc.txt.gz"])
def test_real_graphs(on, real, name):
    L = laplacian(real(name))
    b = balanced(L, noise(L.shape[0]))
    assert distance(b, L @ on(gr.solve_laplacian, L, b, rng=0).x) <= 1e-8


def test_sparsified_graphs_keep_their_quadratic_form(on):
    W = scipy.linalg.block_diag(abs(noise((150, 150))), np.ones((150, 150)))
    W = np.triu(W, 1) + np.triu(W, 1).T
    W[0, 299] = W[299, 0] = 1e-3  # a bridge, which sampling by weight would lose
    H = on(gr.sparsify_graph, W, 0.9, rng=0)
    assert H.nnz < np.count_nonzero(W) / 2 and H[0, 299] == 1e-3 and not (H - H.T).nnz
    ratios = scipy.linalg.eigvalsh(dense(laplacian(H))[1:, 1:], dense(laplacian(W))[1:, 1:])
    assert ratios.min() > 0.1 and ratios.max() < 1.9
    assert H.sum() == pytest.approx(W.sum(), rel=0.03)
    assert on(gr.sparsify_graph, np.eye(3), 0.5).nnz == 0
    with pytest.raises(ValueError, match="Laplacian"):
        on(gr.sparsify_graph, laplacian(W), 0.5)


@pytest.mark.filterwarnings("ignore:.*rounding allows no less")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("loop", [1.0, 3.7])
def test_the_rounding_that_self_loops_leave_is_not_a_row_sum(on, loop, seed):
    points, b = noise((200, 2), seed=seed), np.linspace(-1, 1, 200)
    W = np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / 0.2) + (loop - 1) * np.eye(200)
    expected = gr.solve_laplacian(laplacian(W), b, rng=0).x
    assert distance(expected, on(gr.solve_laplacian, np.diag(W.sum(axis=1)) - W, b, rng=0).x) < 1e-5


def test_a_rounded_diagonal_does_not_stall_the_iteration(on):
    L, b = grid_laplacian(50, 2).astype(np.float32), np.r_[1, np.zeros(2498), -1]
    with pytest.warns(gr.ConvergenceWarning, match="rounding"):
        found = on(gr.solve_laplacian, L, b, rtol=1e-7, rng=0)
    assert found.n_iter < 50
    assert distance(gr.solve_laplacian(grid_laplacian(50, 2), b).x, found.x) < 1e-5


def test_cg_notices_a_system_that_it_cannot_solve(on):
    d, b = np.r_[0, np.linspace(1, 9, 99)][:, None], np.r_[1e-4, np.ones(99)][:, None]
    for diagonal in on.put(d), on.put(d - 1e-9):
        found = cg(
            lambda X, diagonal=diagonal: diagonal * X, lambda r: r, on.put(b), 1e-17, 100_000
        )
        assert found.n_iter < 1000 and found.residuals[0] < 2e-4
