"""Triangles and approximate products."""

import os
from typing import Any

import numpy as np
import scipy.sparse

import gpurandla as gr
from bench.cases import data_file
from bench.harness import Case, Peer, case, limit
from bench.limits import bare_products


@case("triangles")
def triangles() -> Case:
    """The error is the median relative error over 100 seeds."""
    os.environ["CUPY_PYLOPS"] = "0"  # it would fail on a CuPy that has no cuBLAS
    import pylops

    i, j = np.loadtxt(data_file("facebook_combined.txt.gz"), dtype=np.int32).T
    G = scipy.sparse.csr_array((np.ones(2 * len(i)), (np.r_[i, j], np.r_[j, i])))
    B = pylops.MatrixMult(G)

    def ours(seed: int = 0) -> float:
        return gr.count_triangles(G, 96, rng=seed).value

    def theirs(seed: int = 0) -> float:
        np.random.seed(seed)  # noqa: NPY002 (PyLops draws from the global state)
        return pylops.utils.estimators.trace_hutchpp(B @ B @ B, 96) / 6

    def median_error(count: Any) -> Any:
        return lambda _: np.median([abs(count(seed) / 1_612_010 - 1) for seed in range(100)])

    peers = [Peer("PyLops Hutch++", theirs, 1.5, error=median_error(theirs))]
    peers.append(limit("its products with A", bare_products(G, ours)))
    return Case("`count_triangles` of ego-Facebook, 96 products", ours, median_error(ours), peers)


@case("amm")
def product() -> Case:
    """The error is relative to |A|_F |B|_F, and should be near 1/sqrt(2000) = 0.022."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((1000, 100_000), dtype=np.float32)
    B = rng.standard_normal((100_000, 1000), dtype=np.float32)
    exact, size = A @ B, np.sqrt(float(A.size) * B.size)
    ones = np.ones(1000, np.float32)
    peers = [
        Peer("the exact product", lambda: A @ B, 6, good_enough=0.023),
        limit(
            "one read each, and the small product",
            lambda: (ones @ A, B @ ones, A[:, :2000] @ B[:2000]),
        ),
    ]
    return Case(
        "`amm` 1000 x 100000 x 1000 float32, 2000 samples",
        lambda: gr.amm(A, B, 2000, rng=0).toarray(),
        lambda C: np.linalg.norm(C - exact) / size,
        peers,
    )


@case("neighbors")
def neighbors() -> Case:
    """The error is the share of true neighbours missed."""
    from sklearn.neighbors import NearestNeighbors

    rng = np.random.default_rng(0)
    points = rng.standard_normal((110_000, 16)) @ np.linalg.qr(rng.standard_normal((256, 16)))[0].T
    points = (points + 0.05 * rng.standard_normal(points.shape)).astype(np.float32)
    X, Q = points[:100_000], points[100_000:]

    def brute_force() -> Any:
        return NearestNeighbors(n_neighbors=10, algorithm="brute").fit(X).kneighbors(Q)

    def scores() -> None:
        P = X[:, :17].T.copy()
        for first in range(0, len(X), 100):
            Q[:, :17] @ P[:, first : first + 100]

    truth = brute_force()[1]
    return Case(
        "`nearest_neighbors` 100000 x 256 near 16 dimensions, 10000 queries, k = 10",
        lambda: gr.nearest_neighbors(X, 10, queries=Q, rng=0),
        lambda found: 1 - (found[1][:, :, None] == truth[:, None]).any(axis=2).mean(),
        [
            Peer("scikit-learn brute force", brute_force, 5, good_enough=0.05),
            limit("all scores in 17 dimensions", scores),
        ],
    )
