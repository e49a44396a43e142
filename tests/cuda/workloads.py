"""Small calls that between them take every kernel down each of its paths."""

import operator

import numpy as np
import scipy.linalg

import gpurandla as gr
from tests.support.matrices import grid_laplacian, noise, sparse_noise

FAMILIES = [
    "cholesky", "copies", "jacobi", "sparse", "sums",
    "gather",
    "givens",
    "hashing",
    "norms",
    "pivots",
    "random",
    "selection",
    "substitution",
    "transforms",
]


def _products(on, sketches, matrices):
    return [(on(operator.matmul, S, A), S.toarray() @ A) for S in sketches for A in matrices]


def _factors(on, A, B):
    pairs = zip(on(gr.amm, A, B, 9, rng=0), gr.amm(A, B, 9, rng=0), strict=True)
    return list(pairs)


def run(on, family):
    """Pairs of what the device computed and what it should have."""
    A, sparse = noise((600, 5), np.complex64), sparse_noise(600, 5, 0.2)
    if family == "hashing":  # with private sums, and without
        sketches = [gr.SparseSign(6, 600, nnz=5, rng=0), gr.CountSketch(2000, 600, rng=0)]
        many_tiles = [gr.CountSketch(3, 5000, rng=0)], [noise((5000, 2))]
        forms = [A, np.asfortranarray(A), sparse, sparse.tocsc()]
        return _products(on, sketches, forms) + _products(on, *many_tiles)
    if family == "transforms":
        return _products(on, [gr.SRFT(300, 600, rng=0), gr.SRHT(10, 600, rng=0)], [A])
    if family == "givens":
        return _products(on, [gr.Givens(7, 600, rng=0)], [A])
    if family == "selection":
        X = noise((300, 3))
        return [(on(gr.nearest_neighbors, X, 3).indices, gr.nearest_neighbors(X, 3).indices)]
    if family == "substitution":  # with a wide level, and with runs of narrow ones
        L, b = grid_laplacian(14), noise((14 * 14, 30))
        return [
            (on(gr.approx_cholesky(on.put(L), rng=0).matvec, b), gr.approx_cholesky(L, rng=0) @ b)
        ]
    if family == "random":
        words = _products(on, [gr.SparseSign(7, 600, rng=0).T], [noise((7, 2))])
        return _products(on, [gr.Gaussian(7, 600, rng=0)], [A]) + words
    if family == "pivots":
        B = noise((9, 300), np.complex64)
        return [(on(on.backend.dense.pivots, B, 6), scipy.linalg.qr(B, pivoting=True)[2][:6])]
    long_rows = noise((3, 4500))
    return (
        _factors(on, A.T.copy(), A)
        + _factors(on, sparse.T, sparse)
        + _factors(on, long_rows.T, long_rows)
    )


def record(on, family):
    """The launches of that family's kernels, ready to replay."""
    from gpurandla.backends.cuda import sources
    from tests.cuda import emulator
    from tests.cuda.standin import Machine

    launches = []

    def keep(source, name, *launch):
        if sources.kernels()[name.partition("<")[0]].family == family:
            launches.append((name, emulator.record(name, *launch)))

    Machine.on_launch = keep
    try:
        run(on, family)
    finally:
        Machine.on_launch = None
    # Starting threads under a sanitizer is slow, and a loop's middle launches are all alike.
    names = dict.fromkeys(name for name, _ in launches)
    alike = ([launch for launch in launches if launch[0] == name] for name in names)
    return [launch for group in alike for launch in group[:2] + group[2:][-2:]]
