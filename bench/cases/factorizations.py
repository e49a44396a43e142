"""The rest of the low-rank family."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.linalg.interpolative

import gpurandla as gr
from bench.cases import planted, random_csr, slow_spectrum, worst_value
from bench.harness import Case, Peer, case, limit
from bench.limits import bare_products


def square_products(n: int, flops: float) -> Peer:
    """Products with a 128-column block that add up to `flops`."""
    A, X = np.ones((n, n)), np.ones((128, n))
    count = round(flops / (2 * 128 * n * n))
    return limit("its flops as matrix products", lambda: [(X @ A).shape for _ in range(count)])


@case("interp-decomp")
def interpolative() -> Case:
    """The error is relative, in the Frobenius norm."""
    A, k, X = planted(4000, 4000, slow_spectrum()), 100, np.ones((226, 4000))

    def by_scipy() -> Any:
        order, weights = scipy.linalg.interpolative.interp_decomp(A, k, rng=0)
        return order[:k], np.hstack([np.eye(k), weights])[:, np.argsort(order)]

    return Case(
        "`interp_decomp` 4000 x 4000, rank 100",
        lambda: gr.interp_decomp(A, k, rng=0),
        lambda found: np.linalg.norm(A - A[:, found[0]] @ found[1]) / np.linalg.norm(A),
        [
            Peer("SciPy `interp_decomp`", by_scipy, 10, slack=1.5),
            limit("its products with A", lambda: X @ A),
        ],
    )


@case("qrcp-4000", n=4000)
@case("qrcp-3000", n=3000)
def pivoted_qr(n: int) -> Case:
    """The error is the norm of the last tenth of R's rows, which good pivots make small."""
    A = np.random.default_rng(0).standard_normal((n, n))
    lapack = Peer("LAPACK `geqp3`", lambda: scipy.linalg.qr(A, mode="r", pivoting=True), 2.5, 1.1)
    return Case(
        f'`qrcp` {n} x {n}, `mode="r"`',
        lambda: gr.qrcp(A, mode="r", rng=0),
        lambda found: np.linalg.norm(found[0][-n // 10 :]) / np.linalg.norm(A),
        [lapack, square_products(n, 4 / 3 * n**3)],
    )


@case("utv")
def utv() -> Case:
    """The error is that of cutting off at half the rank."""
    n = 3000
    A = np.random.default_rng(0).standard_normal((n, n))
    return Case(
        "`utv` 3000 x 3000",
        lambda: gr.utv(A, rng=0).T,
        lambda T: np.linalg.norm(T[n // 2 :]) / np.linalg.norm(A),
        [Peer("LAPACK SVD", lambda: np.linalg.svd(A)[1], 2, 1.1), square_products(n, 8 * n**3)],
    )


@case("pca-sparse")
def sparse_pca() -> Case:
    """The error is that of the worst variance. The entries are positive, as counts would be."""
    from sklearn.decomposition import PCA

    X, k = abs(random_csr(100_000, 20_000, 40, np.float32, skew=3)), 50

    def theirs() -> Any:
        return PCA(k, random_state=0).fit(X).explained_variance_

    truth = theirs()
    return Case(
        "`pca` CSR 100000 x 20000 float32, 4M entries, 50 components",
        lambda: gr.pca(X, k, rng=0).explained_variance,
        lambda variances: worst_value(variances, truth),
        [
            Peer("scikit-learn `PCA`", theirs, 3, good_enough=0.01),
            limit("its products with A", bare_products(X, lambda: gr.pca(X, k, rng=0))),
        ],
    )
