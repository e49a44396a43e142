"""Calls whose results must not depend on how the matrix is stored or divided."""

import numpy as np

import gpurandla as gr
from gpurandla.sketches import SKETCHES
from tests.support.matrices import dense, noise, planted, spectrum

TALL = planted(300, 70, spectrum("slow", 70)) + 0.01
TALL[abs(TALL) < 0.005] = 0
B = noise((300, 2))


def _pca(A, **options):
    found = gr.pca(A, 4, n_iter=1, rng=0, **options)
    return found.components, found.scores, found.mean, found.transform(A)


DIVISIBLE = {
    "rsvd": lambda A: tuple(gr.rsvd(A, 5, n_iter=2, rng=0)),
    "rsvd subspace": lambda A: tuple(
        gr.rsvd(A, 5, n_iter=1, method="subspace", sketch="srht", rng=0)
    ),
    "rsvd direct": lambda A: tuple(gr.rsvd(A, 60, accuracy=1e-9, rng=0)),
    "rsvd tol": lambda A: tuple(gr.rsvd(A, tol=0.5, n_iter=1, rng=0)),
    "pca": lambda A: _pca(A, scale=True, whiten=True),
    "sketches": lambda A: [kind(9, A.shape[0], rng=0) @ A for kind in SKETCHES.values()],
    "right sketches": lambda A: [
        A @ kind(9, A.shape[1], rng=0).T for kind in (gr.SRFT, gr.CountSketch)
    ],
    "lstsq": lambda A: [
        gr.lstsq(A, B[: A.shape[0]].tolist(), method="precondition", damp=0.1, rng=0).x
    ],
}
STREAMED = DIVISIBLE | {
    "sampled_svd": lambda A: tuple(gr.sampled_svd(A, 3, n_samples=30, rng=0)),
    "sketched_svd": lambda A: tuple(gr.sketched_svd(A, 2, rng=0)),
    "interp_decomp": lambda A: [
        *gr.interp_decomp(A, 5, rng=0),
        *gr.interp_decomp(A, 5, axis=0, rng=0),
    ],
    "cur": lambda A: [*gr.cur(A, 5, rng=0), *gr.cur(A, 3, method="length_squared", rng=0)],
    "leverage_scores": lambda A: [gr.leverage_scores(A, rng=0)],
    "sample_entries": lambda A: [gr.sample_entries(A, 500, rng=0)],
    "kaczmarz": lambda A: [gr.kaczmarz(A, B[: A.shape[0]].tolist(), method="extended", rng=0).x],
    "StreamingSVD": lambda A: tuple(
        gr.StreamingSVD(A.shape, 2, oversample=28, tol=0.99, rng=0).update(A).result()
    ),
}


def assert_same(expected, found):
    for mine, theirs in zip(expected, found, strict=True):
        np.testing.assert_allclose(dense(theirs), dense(mine), rtol=0, atol=1e-9 * abs(mine).max())
