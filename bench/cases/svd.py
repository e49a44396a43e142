"""rsvd. The error is that of the worst singular value, relative to the value."""

import bisect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg

import gpurandla as gr
from bench.cases import planted, random_csr, slow_spectrum, worst_value
from bench.harness import Case, Peer, case, limit, timed_once, wall_seconds
from bench.limits import bare_products
from bench.memory import peak_bytes


def iterated(name: str, run: Callable[[int], Any], error: Any, goal: float, target: float) -> Peer:
    """The peer with the fewest iterations, from 3 to 10, that reach `goal`, to within a tenth."""
    q = 3 + bisect.bisect_left(range(3, 10), True, key=lambda q: error(run(q)) <= 1.1 * goal)
    return Peer(f"{name}, {q} iterations", lambda: run(q), target, good_enough=goal)


def scikit_learn(A: Any, k: int, target: float, good_enough: float = 0.0) -> Peer:
    from sklearn.utils import extmath

    # Only the unchecked form takes complex input.
    svd = extmath._randomized_svd if A.dtype.kind == "c" else extmath.randomized_svd

    def run() -> Any:
        return svd(A, k, random_state=0)[1]

    return Peer("scikit-learn", run, target, good_enough=good_enough)


@case("rsvd-tall", m=100_000, n=500, k=50, dtype="float32")
@case("rsvd-float32", m=10_000, n=4000, k=100, dtype="float32")
@case("rsvd-square", m=4000, n=4000, k=100, dtype="float64")
def slow_decay(m: int, n: int, k: int, dtype: str) -> Case:
    import fbpca
    import librla
    import torch

    truth = slow_spectrum(min(n, 600))
    A = planted(m, n, truth, dtype)

    def error(s: Any) -> float:
        return worst_value(s[:k], truth)

    def ours() -> Any:
        return gr.rsvd(A, k, rng=0).s

    def by_torch(q: int) -> Any:
        torch.manual_seed(0)
        return torch.svd_lowrank(torch.from_numpy(A), q=k + 10, niter=q)[1].numpy()

    rivals = {
        "torch": by_torch,
        "fbpca": lambda q: fbpca.pca(A, k, raw=True, n_iter=q, l=k + 10)[1],
        "librla": lambda q: librla.svd_sketch(A, k, power_iter=q, extra_samples=10)[1],
    }
    reference = scikit_learn(A, k, 4)
    goal = error(reference.run())
    # All three run subspace iteration. One that is far behind at equal iterations is not tuned.
    trials = {name: wall_seconds(partial(run, 3)) for name, run in rivals.items()}
    close = [name for name, seconds in trials.items() if seconds < 1.25 * min(trials.values())]
    peers = [reference, *(iterated(name, rivals[name], error, goal, 3) for name in close)]
    peers.append(limit("its products with A", bare_products(A, ours), within=1.3))
    memory = peak_bytes(ours) / ((m + n) * (k + 10) * A.itemsize)
    notes = {"extra memory": f"{memory:.1f} (m + n)(k + 10) entries"}
    notes |= {f"{name}, 3 iterations": f"{seconds:.2g} s" for name, seconds in trials.items()}
    return Case(f"`rsvd` {m} x {n} {dtype}, rank {k}", ours, error, peers, notes)


@case("rsvd-sparse")
def sparse() -> Case:
    A, k = random_csr(200_000, 20_000, 40, np.float32, skew=2), 50

    def by_arpack() -> Any:
        return scipy.sparse.linalg.svds(A, k, rng=0)[1][::-1]

    truth, arpack = timed_once("SciPy `svds`", by_arpack)
    products = bare_products(A, lambda: gr.rsvd(A, k, rng=0))
    peers = [scikit_learn(A, k, 4, good_enough=0.01), limit("its products with A", products)]
    title = "`rsvd` CSR 200000 x 20000 float32, 8M entries, rank 50"
    return Case(
        title, lambda: gr.rsvd(A, k, rng=0).s, lambda s: worst_value(s, truth), peers, arpack
    )


SPECTRA = {
    "slow": slow_spectrum(1000),
    "fast": 0.8 ** np.arange(1000),
    "flat": np.linspace(1, 0.5, 1000),
    "clustered": 0.7 ** (np.arange(1000) // 30) * np.linspace(1, 0.99, 1000),
}


@case("other-small", shape=(200, 100), k=10)
@case("other-rank-500", k=500)
@case("other-rank-5", k=5)
@case("other-complex", dtype="complex64")
@case("other-fortran", order="F")
@case("other-wide", shape=(1000, 8000))
@case("other-clustered", kind="clustered")
@case("other-flat", kind="flat")
@case("other-fast", kind="fast")
def elsewhere(
    shape: tuple[int, int] = (3000, 2000),
    k: int = 50,
    kind: str = "slow",
    dtype: str = "float64",
    order: str = "C",
) -> Case:
    """Away from the tuned cases. `accuracy` is the error that scikit-learn reaches."""
    truth = SPECTRA[kind][: min(shape)]
    A, floor = planted(*shape, truth, dtype).copy(order), 1e3 * np.finfo(dtype).eps / truth[k]
    peer = scikit_learn(A, k, 1, good_enough=floor)
    accuracy = float(np.clip(worst_value(peer.run(), truth), floor, 0.05))
    title = f"`rsvd` {shape[0]} x {shape[1]} {dtype} {order}, {kind} spectrum, rank {k}"
    return Case(
        title,
        lambda: gr.rsvd(A, k, accuracy=accuracy, rng=0).s,
        lambda s: worst_value(s, truth),
        [peer],
    )
