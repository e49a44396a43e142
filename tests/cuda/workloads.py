"""Small calls that between them take every kernel down each of its paths."""

import operator

import numpy as np
import scipy.linalg

import gpurandla as gr
from gpurandla.backends import get_backend, small
from gpurandla.backends.cuda import sources
from tests.support.matrices import grid_laplacian, noise, planted, sparse_noise, uneven_rows, wide

FAMILIES = sorted(path.stem for path in sources.folder().glob("*.cu"))


def _products(on, sketches, matrices):
    return [(on(operator.matmul, S, A), S.toarray() @ A) for S in sketches for A in matrices]


def _factors(on, A, B):
    pairs = zip(on(gr.amm, A, B, 9, rng=0), gr.amm(A, B, 9, rng=0), strict=True)
    return list(pairs)


def _twins(on, part, name, *cases):
    """A function of the protocol against its twin on the CPU."""
    here, there = (
        getattr(getattr(backend, part), name) for backend in (on.backend, get_backend("cpu"))
    )
    return [(on(here, *case), there(*case)) for case in cases]


def _hashing(on):
    """With private sums, and without."""
    A, sparse = noise((600, 5), np.complex64), sparse_noise(600, 5, 0.2)
    sketches = [gr.SparseSign(6, 600, nnz=5, rng=0), gr.CountSketch(2000, 600, rng=0)]
    many_tiles = [gr.CountSketch(3, 5000, rng=0)], [noise((5000, 2))]
    forms = [A, np.asfortranarray(A), sparse, sparse.tocsc()]
    return _products(on, sketches, forms) + _products(on, *many_tiles)


def _transforms(on):
    sketches = [gr.SRFT(300, 600, rng=0), gr.SRHT(10, 600, rng=0)]
    return _products(on, sketches, [noise((600, 5), np.complex64)])


def _givens(on):
    return _products(on, [gr.Givens(7, 600, rng=0)], [noise((600, 5), np.complex64)])


def _selection(on):
    X = noise((300, 3))
    return [(on(gr.nearest_neighbors, X, 3).indices, gr.nearest_neighbors(X, 3).indices)]


def _substitution(on):
    """With a wide level, and with runs of narrow ones."""
    L, b = grid_laplacian(14), noise((14 * 14, 30))
    return [(on(gr.approx_cholesky(on.put(L), rng=0).matvec, b), gr.approx_cholesky(L, rng=0) @ b)]


def _random(on):
    words = _products(on, [gr.SparseSign(7, 600, rng=0).T], [noise((7, 2))])
    return _products(on, [gr.Gaussian(7, 600, rng=0)], [noise((600, 5), np.complex64)]) + words


def _pivots(on):
    B = noise((9, 300), np.complex64)
    return [(on(on.backend.dense.pivots, B, 6), scipy.linalg.qr(B, pivoting=True)[2][:6])]


def _gather(on):
    A = noise((600, 5), np.complex64)
    return _factors(on, A.T.copy(), A) + _factors(on, A.T, np.asfortranarray(A))


def _sums(on):
    tall, long_rows = noise((600, 5), np.complex64) + 9, noise((3, 4500))
    forms = [tall, np.asfortranarray(tall)]
    return (
        _twins(on, "dense", "squared_norms", (tall, 0, 1.0), (long_rows, 1, 0.5))
        + _twins(on, "dense", "column_dots", *((A, A[::-1].copy("A")) for A in forms))
        + _twins(on, "dense", "column_moments", *((A, A[0].copy(), 1.0) for A in forms))
    )


def _norms(on):
    """Ten jobs on the emulator's eight blocks, so that some take two."""
    X, tall = noise((10, 300), np.complex128), noise((8300, 3), np.float32)
    dense, turned = on.backend.dense, on.put(X / 20)
    phases = on.get(dense.remove_phases(turned))
    return [
        *_twins(on, "dense", "norm", (1e200 * X, 1), (tall, None)),
        *_twins(on, "dense", "inner", (tall, tall[:, :2])),
        (dense.peaks(on.put(X.real.copy()), 10), abs(X.real).max(axis=1)),
        (on.get(turned) * phases[:, None], X / 20),
        (on.get(turned).real.max(axis=1), abs(X / 20).max(axis=1)),
    ]


def _copies(on):
    X, dense = noise((3, 40, 30), np.complex128), on.backend.dense
    view = on.put(X).swapaxes(1, 2)[::-1, 1:, ::-2]
    expected = X.swapaxes(1, 2)[::-1, 1:, ::-2]
    return [
        (on.get(Y), expected) for Y in (dense.copied(view), dense.converted(view, np.complex64))
    ]


def _sparse(on):
    A = uneven_rows(np.complex64)
    X, origin, sorted_A = (
        noise((A.shape[1], 35), np.complex64),
        A[[0]].toarray()[0],
        A.tocoo().tocsr(),
    )
    sparse, forms = on.backend.sparse, (sorted_A, sorted_A.tocsc())
    return [
        (on(sparse.matmul, A, X), wide(A) @ X),
        (on(sparse.matmul, A.T, A @ X[:, :1]), wide(A).T @ (A @ X[:, :1])),
        (on(sparse.gram, A, X[:, :3]), wide(A).conj().T @ (wide(A) @ X[:, :3])),
        *_twins(on, "sparse", "squared_norms", *((M, 0, 1.0) for M in forms)),
        *_twins(on, "sparse", "column_moments", *((M, origin, 1.0) for M in forms)),
    ]


def _grams(count, n, dtype):
    blocks = np.stack(
        [planted(90, n, np.geomspace(1, 0.01, n), dtype, seed) for seed in range(count)]
    )
    return blocks.conj().swapaxes(1, 2) @ blocks


def _cholesky(on):
    """In shared memory with several members for a block, and in a workspace with a shift."""
    stack, singular = _grams(9, 3, np.complex128), np.ones((80, 80))
    cases = (stack, stack[:, :2].copy(), np.complex128), (singular, None, np.float32)
    found = [on(on.backend.dense.cholesky_round, *case) for case in cases]
    expected = [small.cholesky_round(*case) for case in cases]
    return [pair for both in zip(found, expected, strict=True) for pair in zip(*both, strict=True)]


def _jacobi(on):
    """Of odd order with several members for a block, and of even order in a workspace."""
    blocks = np.diag(np.arange(1.0, 41)) + np.eye(40, k=39) * 1j
    pairs = []
    for T in (_grams(9, 3, np.float64), (blocks @ blocks.conj().T)[None]):
        values, W = (on.get(x) for x in on.backend.dense.gram_eigh(on.put(T), True)[:2])
        pairs += [(values, np.linalg.eigvalsh(T)[:, ::-1]), (T @ W, W * values[:, None])]
    return pairs


def run(on, family):
    """Pairs of what the device computed and what it should have."""
    return globals()[f"_{family}"](on)


def record(on, family):
    """The launches of that family's kernels, ready to replay."""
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
