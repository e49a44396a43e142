"""Random matrices, made-up and with the structure that real data has."""

import functools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from tests.support.matrices import Products, eps, noise, orthonormal, read_real


class Outcome(NamedTuple):
    converged: bool
    right: bool
    covered: bool | None = None  # `.error` is within a factor 2, or the interval holds the truth
    residuals: bool | None = None  # all that stand clear of rounding are within a factor 4
    is_randomized: bool = True


def random_spectrum(rng, n):
    j, cut = np.arange(1.0, n + 1), rng.integers(1, n + 1) // rng.choice([1, 8]) + 1
    families = [
        lambda: j ** -rng.uniform(0.05, 3),
        lambda: rng.uniform(0.3, 0.99) ** j,
        lambda: np.linspace(1, rng.uniform(0, 1), n),
        lambda: (
            np.where(j <= cut, 1, 10 ** -rng.uniform(0, 6)) * np.linspace(1, rng.uniform(0.5, 1), n)
        ),
        lambda: rng.uniform(0.3, 0.9) ** (j // rng.integers(2, 40)),
        lambda: (j <= cut) / j,
        lambda: np.r_[1 + 10 ** rng.uniform(-2, 2), np.linspace(1, rng.uniform(0, 1), n)][:n],
        lambda: np.sort(rng.lognormal(0, rng.uniform(0.1, 3), n))[::-1],
    ]
    return families[rng.integers(len(families))]()


def random_matrix(rng, m, n, s, dtype):
    """With random singular vectors, or now and then with coordinate vectors on one side."""
    U, V = (orthonormal(size, len(s), dtype, rng.integers(2**31)) for size in (m, n))
    U = np.eye(m, len(s)) if rng.random() < 0.2 else U
    return ((U * s) @ V.conj().T).astype(dtype)


def in_some_form(rng, A):
    return [np.asarray, np.asfortranarray, scipy.sparse.csr_array, Products][rng.integers(4)](A)


@functools.cache
def real_matrices():
    """All that the folder GPURANDLA_DATA holds, if it is set."""
    folder = os.environ.get("GPURANDLA_DATA")
    paths = sorted(Path(folder).iterdir()) if folder else []
    return [read_real(path) for path in paths if path.suffix in (".mtx", ".csv", ".gz", ".dat")]


def _real_block(rng, m, n):
    """Along the diagonal, where a sparse matrix has its entries."""
    A = real_matrices()[rng.integers(len(real_matrices()))]
    top, left = (
        int(share * max(size - want, 0))
        for share in [rng.random()]
        for size, want in zip(A.shape, (m, n), strict=True)
    )
    block = A[top : top + m, left : left + n]
    return block.toarray() if scipy.sparse.issparse(block) else block


def _one_hot(rng, m, n):
    """Two factors with some rare levels, an intercept, and a few measurements."""
    levels = max(1, (n - 3) // 2)
    blocks = [np.eye(levels)[(levels * rng.random(m) ** 3).astype(int)] for _ in range(2)]
    return np.c_[*blocks, np.ones(m), rng.standard_normal((m, n))][:, :n]


def structured(rng, m, n, dtype):
    """Of at most that shape."""
    seed, k, digits = rng.integers(2**31), min(m, n), -np.log10(eps(dtype))

    def blocks():
        parts = [
            noise((m // 4 + 1, n // 4 + 1), dtype, seed + i) * 10 ** -rng.uniform(0, 3)
            for i in range(4)
        ]
        return scipy.linalg.block_diag(*parts)[:m, :n]

    families = [
        lambda: noise((m, n), dtype, seed),
        lambda: random_matrix(rng, m, n, np.logspace(0, -rng.uniform(0, digits), k), dtype),
        lambda: np.eye(m, n) + 10 ** -rng.uniform(1, 8) * noise((m, n), dtype, seed),
        lambda: _one_hot(rng, m, n),
        blocks,
        *[lambda: _real_block(rng, m, n)] * (2 if real_matrices() else 0),
    ]
    A = np.array(families[rng.integers(len(families))](), np.complex128)
    m, n = A.shape
    if rng.random() < 0.25:
        A[:, rng.integers(n, size=n // 2)] = A[:, rng.integers(max(1, n // 8), size=n // 2)]
    if rng.random() < 0.2:
        A[:, rng.integers(n)] = 10 ** rng.uniform(0, 4) * (
            1 + 10 ** -rng.uniform(2, 16) * rng.standard_normal(m)
        )
    for shape in (m, 1), (1, n):
        if rng.random() < 0.25:
            A *= 10 ** (rng.uniform(0, 0.7 * digits + 3) * (rng.random(shape) - 0.5))
    return (A if np.dtype(dtype).kind == "c" else A.real).astype(dtype)


def kernel_matrix(rng, n, dtype):
    """Of a Gaussian process, with as little jitter as its precision bears."""
    points = rng.random((n, rng.integers(1, 6)))
    distances = np.linalg.norm(points[:, None] - points, axis=2) / rng.uniform(0.05, 1)
    K = np.exp(-(distances ** rng.choice([1, 2])))
    return (K + (n * 30 * eps(dtype)) ** rng.uniform(0.1, 1) * np.eye(n)).astype(dtype)
