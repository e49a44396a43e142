"""Matrices with known answers."""

import numpy as np
import scipy.io
import scipy.sparse
import scipy.sparse.linalg

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def eps(dtype):
    return float(np.finfo(dtype).eps)


def noise(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    G = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        G = G + 1j * rng.standard_normal(shape)
    return G.astype(dtype)


def orthonormal(n, k, dtype=np.float64, seed=0):
    return np.linalg.qr(noise((n, k), np.promote_types(dtype, np.float64), seed))[0]


def planted(m, n, s, dtype=np.float64, seed=0):
    """An m x n matrix with singular values s."""
    U, V = orthonormal(m, len(s), dtype, 2 * seed + 1), orthonormal(n, len(s), dtype, 2 * seed + 2)
    return ((U * s) @ V.conj().T).astype(dtype)


def hermitian(values, dtype=np.float64, seed=0):
    Q = orthonormal(len(values), len(values), dtype, seed)
    A = (Q * values) @ Q.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def sparse_noise(m, n, density=0.1, dtype=np.float64, seed=0):
    keep = np.random.default_rng(seed + 1).random((m, n)) < density
    return scipy.sparse.csr_array(noise((m, n), dtype, seed) * keep)


def uneven_rows(dtype=np.float64, index=np.int32, seed=0):
    """CSR with runs of empty rows, rows of over a thousand entries, and indices in no order.

    The long rows repeat positions, which add up.
    """
    rng = np.random.default_rng(seed)
    lengths = np.r_[5, 0, 0, 1300, 700, np.zeros(40, int), rng.integers(0, 30, 60), 513, 0]
    indices = rng.integers(0, 90, lengths.sum()).astype(index)
    A = scipy.sparse.csr_array((len(lengths), 90), dtype=dtype)
    A.data, A.indices = noise(len(indices), dtype, seed), indices
    A.indptr = np.r_[0, np.cumsum(lengths)].astype(index)
    return A


def laplacian(W):
    W = scipy.sparse.csr_array(W)
    W = scipy.sparse.triu(W, 1) + scipy.sparse.triu(W, 1).T
    return (scipy.sparse.diags_array(W.sum(axis=1)) - W).tocsr()


def grid_laplacian(side, decades=3):
    """Of a square grid whose weights spread over that many decades either side of 1."""
    path = scipy.sparse.eye_array(side, k=1)
    W = scipy.sparse.kronsum(path, path, format="csr").astype(float)
    W.eliminate_zeros()
    W.data = 10 ** np.random.default_rng(0).uniform(-decades, decades, W.nnz)
    return laplacian(W)


def spectrum(kind, n):
    j = np.arange(1.0, n + 1)
    return {
        "fast": 0.6**j,
        "slow": j**-0.5,
        "flat": np.linspace(1, 0.5, n),
        "clustered": 2.0 ** -(j // 12) * (1 + 1e-6 * j[::-1]),
        "step": np.where(j <= 5, 1, 1e-3) * np.linspace(1, 0.9, n),
    }[kind]


def dense(A):
    return A.toarray() if hasattr(A, "toarray") else np.asarray(A)


def wide(A):
    A = dense(A)
    return A.astype(np.promote_types(A.dtype, np.float64))


def distance(A, B):
    """The relative Frobenius distance, computed in double precision at any scale."""
    A, B = wide(A), wide(B)
    assert A.shape == B.shape
    top = abs(A).max() or 1.0
    return np.linalg.norm((A - B) / top) / (np.linalg.norm(A / top) or 1.0)


def rebuilt(svd):
    return (wide(svd.U) * svd.s[..., None, :]) @ wide(svd.Vh)


def triplet_residuals(A, svd):
    """The larger of |A^H u - s v| and |A v - s u|, over s."""
    A, U, V, s = A.astype(wide(svd.U).dtype), wide(svd.U), wide(svd.Vh).conj().T, wide(svd.s)
    sides = A.conj().T @ U - V * s, A @ V - U * s
    return np.maximum(*(np.linalg.norm(side, axis=0) for side in sides)) / np.maximum(s, 1e-300)


def assert_orthonormal(Q):
    gram = wide(Q).conj().swapaxes(-1, -2) @ wide(Q)
    assert abs(gram - np.eye(Q.shape[-1])).max() < 100 * eps(Q.dtype)


class Products:
    """A matrix-free operator that counts the vectors it is given."""

    def __init__(self, A, device=None):
        self._A, self.shape, self.dtype, self.device = A, A.shape, A.dtype, device
        self.vectors = self.calls = 0

    def _count(self, X):
        self.vectors, self.calls = self.vectors + X.shape[1], self.calls + 1
        return X

    def matmat(self, X):
        return self._A @ self._count(X)

    def rmatmat(self, X):
        return self._A.T.conj() @ self._count(X)


def scan(side, views):
    """A parallel-beam scanner with a bin for each pixel's width, and an image of two ellipses."""
    centres = np.linspace(-1, 1, side)
    x, y = (grid.ravel() for grid in np.meshgrid(centres, centres))
    angles, bins = np.pi * np.arange(views)[:, None] / views, 3 * side // 2 + 2
    places = (x * np.cos(angles) + y * np.sin(angles)) * side / 2 + bins / 2
    rows, share = np.divmod((places + bins * np.arange(views)[:, None]).ravel(), 1)
    where = np.r_[rows, rows + 1].astype(int), np.tile(np.arange(side**2), 2 * views)
    image = 1.0 * (x**2 + 2 * y**2 < 0.8) + (4 * (x - 0.3) ** 2 + y**2 < 0.1)
    return scipy.sparse.csr_array((np.r_[1 - share, share], where)), image


def read_real(path):
    """A public data set, without the library's own readers."""
    if path.suffix == ".mtx":
        A = scipy.io.mmread(path, spmatrix=False)
        return scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A
    if path.suffix == ".csv":
        return np.loadtxt(path, delimiter=",", skiprows=int("optdigits" in path.name))
    if path.suffix == ".dat":
        return np.loadtxt(path.read_text().splitlines()[60:])
    ids, edges = np.unique(np.loadtxt(path, dtype=int), return_inverse=True)
    return scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(ids),) * 2)
