"""Solvers."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

import gpurandla as gr
from bench.harness import Case, Peer, case, limit


@case("kaczmarz-rows", block_size=1)
@case("kaczmarz", block_size=None)
def consistent(block_size: int | None) -> Case:
    """The error is the relative residual."""
    import kaczmarz

    rng = np.random.default_rng(0)
    A = rng.standard_normal((100_000, 500))
    x = rng.standard_normal(500)
    b = A @ x

    def by_lsqr() -> Any:
        return scipy.sparse.linalg.lsqr(A, b, atol=0, btol=1e-8)[0]

    peers = [Peer("SciPy `lsqr`", by_lsqr, None if block_size else 2, good_enough=1e-8)]
    if block_size:
        # A fixed count of steps: its own stopping test would read all of A at each one.
        def by_package() -> Any:
            return kaczmarz.UniformRandom.solve(A, b, tol=None, maxiter=20_000)

        peers.append(Peer("kaczmarz-algorithms, 20000 steps", by_package))
    else:
        peers.append(limit("two reads of A", lambda: (A @ x, A @ x)))
    return Case(
        f"`kaczmarz` 100000 x 500 to 1e-8{', single rows' if block_size else ''}",
        lambda: gr.kaczmarz(A, b, block_size=block_size, rtol=1e-8, rng=0).x,
        lambda found: np.linalg.norm(b - A @ found) / np.linalg.norm(b),
        peers,
    )
