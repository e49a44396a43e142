"""The cases at GPU sizes, for `--device cuda`. Errors are as in the CPU cases."""

import importlib.util
from typing import Any

import numpy as np

import gpurandla as gr
from bench.cases import planted, random_csr, slow_spectrum, worst_value
from bench.cases.svd import iterated
from bench.harness import Case, Peer, case, limit

SHRINK = 1  # the tests divide every size by this, to run the cases on an emulator


def sized(*sizes: int) -> list[int]:
    return [max(size // SHRINK, 12) for size in sizes]


def installed(name: str) -> bool:
    return SHRINK == 1 and importlib.util.find_spec(name) is not None


def noise(shape: Any, dtype: Any = np.float32) -> Any:
    import cupy

    return cupy.asarray(np.random.default_rng(0).standard_normal(shape, dtype=dtype))


def torch_peers(A: Any, k: int, error: Any, goal: float, target: float) -> list[Peer]:
    if not installed("torch"):
        return []
    import torch

    def run(q: int) -> Any:
        return torch.svd_lowrank(torch.from_dlpack(A), q=k + 10, niter=q)[1][..., :k].cpu()

    return [iterated("torch", run, error, goal, target)]


def by_svds(A: Any, k: int) -> Any:
    from cupyx.scipy.sparse.linalg import svds

    return np.sort(svds(A, k)[1].get())[::-1]


@case("rsvd-tall", "cuda", shape=(1_000_000, 500), k=50, dtype="float32")
@case("rsvd-float32", "cuda", shape=(40_000, 16_000), k=100, dtype="float32")
@case("rsvd-square", "cuda", shape=(8000, 8000), k=100, dtype="float64")
def slow_decay(shape: tuple[int, int], k: int, dtype: str) -> Case:
    import cupy

    m, n, k = sized(*shape, k)
    truth = slow_spectrum(min(n, 600))
    A = cupy.asarray(planted(m, n, truth, dtype))

    def error(s: Any) -> float:
        return worst_value(s[:k], truth)

    peers = [*torch_peers(A, k, error, 1e-2, 3), Peer("CuPy `svds`", lambda: by_svds(A, k))]
    if m == n:
        peers.append(Peer("CuPy `svd`", lambda: cupy.linalg.svd(A, full_matrices=False)[1]))
    return Case(f"`rsvd` {m} x {n} {dtype}, rank {k}", lambda: gr.rsvd(A, k, rng=0).s, error, peers)


@case("rsvd-sparse", "cuda")
def sparse() -> Case:
    import cupyx.scipy.sparse

    m, n, k = sized(2_000_000, 50_000, 50)
    A = cupyx.scipy.sparse.csr_matrix(random_csr(m, n, 40, np.float32, skew=2))
    truth, peers = by_svds(A, k), [Peer("CuPy `svds`", lambda: by_svds(A, k))]
    if installed("pylibraft"):
        from pylibraft.sparse import linalg as raft

        if hasattr(raft, "svds"):
            peers.append(Peer("RAFT `svds`", lambda: np.sort(raft.svds(A, k)[1].get())[::-1]))
    title = f"`rsvd` CSR {m} x {n}, rank {k}"
    return Case(title, lambda: gr.rsvd(A, k, rng=0).s, lambda s: worst_value(s, truth), peers)


@case("stack", "cuda")
def stack() -> Case:
    import cupy

    (count,), truth = sized(8192), slow_spectrum(256)
    A = cupy.ascontiguousarray(
        cupy.broadcast_to(cupy.asarray(planted(256, 256, truth, np.float32)), (count, 256, 256))
    )

    def error(s: Any) -> float:
        return worst_value(s, truth)

    peers = [*torch_peers(A, 16, error, 1e-2, 2.5), limit("a copy of A", A.copy)]
    return Case(
        f"`rsvd` stack of {count} x 256 x 256", lambda: gr.rsvd(A, 16, rng=0).s, error, peers
    )


def sketch(kind: Any, order: str) -> Case:
    """A copy reads and writes, so copying half of A moves the bytes of one read. The ratio to it
    is therefore the kernel's share of the copy bandwidth."""
    import cupyx.scipy.sparse
    import scipy.sparse

    m, n = sized(*((4_000_000, 128) if issubclass(kind, gr.SparseSign) else (65_536, 8192)))
    A, d = noise((m, n)).copy(order=order), 2000 if issubclass(kind, gr.SparseSign) else 256
    S, total = kind(d, m, rng=0), float((A * A).sum(dtype=np.float64))
    flat = (A if order == "C" else A.T).reshape(-1)
    within = 1.25 if kind is gr.CountSketch else None
    peers = [limit("copy bandwidth", flat[: flat.size // 2].copy, within)]
    if kind is gr.CountSketch:
        rng = np.random.default_rng(0)
        entries = rng.choice(np.float32([-1, 1]), m), (rng.integers(d, size=m), np.arange(m))
        table = cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(entries, shape=(d, m)))
        peers.append(Peer("cuSPARSE with a stored table", lambda: table @ A))
    title = f"{kind.__name__} {m} x {n} float32 in {order} order, to {d} rows"
    return Case(title, lambda: S @ A, lambda SA: abs(float((SA * SA).sum()) / total - 1), peers)


for _kind in (gr.CountSketch, gr.SparseSign, gr.SRFT, gr.SRHT, gr.Givens):
    for _order in "CF":
        case(f"{_kind.__name__.lower()}-{_order}", "cuda", kind=_kind, order=_order)(sketch)


@case("amm", "cuda")
def product() -> Case:
    m, n, t = sized(2000, 400_000, 2000)
    A = noise((m, n))
    exact = A @ A.T
    return Case(
        f"`amm` {m} x {n} x {m}, {t} samples",
        lambda: gr.amm(A, A.T, t, rng=0).toarray(),
        lambda C: float(((C - exact) ** 2).sum()) ** 0.5 / A.size,
        [Peer("the exact product", lambda: A @ A.T)],
    )


@case("kaczmarz", "cuda", name="kaczmarz")
@case("lstsq", "cuda", name="lstsq")
def solver(name: str) -> Case:
    import cupy

    m, n = sized(400_000, 1000)
    A, x = noise((m, n), np.float64), noise(n, np.float64)
    b = A @ x
    return Case(
        f"`{name}` {m} x {n}",
        lambda: getattr(gr, name)(A, b, rng=0).x,
        lambda found: float(abs(found - x).max()),
        [Peer("CuPy `lstsq`", lambda: cupy.linalg.lstsq(A, b, rcond=None)[0])],
    )


@case("trace", "cuda")
def trace() -> Case:
    import cupy

    (n,) = sized(30_000)
    U = noise((n, min(n, 600))) * cupy.asarray(slow_spectrum(min(n, 600)).astype(np.float32))
    A, X = U @ U.T, noise((n, 48))
    return Case(
        f"`trace` {n} x {n}, 96 products",
        lambda: gr.trace(A, 96, rng=0).value,
        lambda value: abs(value / float(A.trace()) - 1),
        [limit("its products with A", lambda: (A @ X, A @ X))],
    )
