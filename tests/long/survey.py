"""Random problems against LAPACK: is any answer wrong while it claims `converged`?

python -m tests.long.survey [COUNT [FIRST_SEED]]

A problem counts only if it took a randomized route, so seeds are drawn until COUNT have.
"""

import collections
import itertools
import sys
import warnings
from dataclasses import replace
from typing import NamedTuple
from unittest import mock

import numpy as np
import scipy.sparse

import gpurandla as gr
from gpurandla.backends.cpu import narrow
from gpurandla.search.plan import Plan
from tests.support.matrices import (
    DTYPES,
    Products,
    distance,
    eps,
    hermitian,
    noise,
    orthonormal,
    rebuilt,
    triplet_residuals,
    wide,
)


class Outcome(NamedTuple):
    converged: bool
    right: bool
    covered: bool | None  # `.error` is within a factor 2, or the interval holds the truth
    residuals: bool | None = None  # all that stand clear of rounding are within a factor 4
    is_randomized: bool = True


def is_randomized(found):
    return found.route in ("krylov", "subspace")


def residuals_are_true(estimates, true, values, dtype):
    clear = true * values > 100 * eps(dtype) * np.linalg.norm(values)
    clear &= values > 100 * eps(dtype) * values.max()
    return bool(((estimates <= 4 * true) & (true <= 4 * estimates))[clear].all())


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


def values_are_right(found, truth, accuracy, dtype):
    truth = truth[: len(found)]
    return bool((abs(found - truth) <= accuracy * truth + 40 * eps(dtype) * truth[0]).all())


def is_within_two(estimate, truth):
    return truth / 2 <= estimate <= 2 * truth


def by_rank(rng, dtype):
    m, n = rng.integers(20, 320, 2)
    A = random_matrix(rng, m, n, random_spectrum(rng, min(m, n)), dtype)
    k, accuracy = int(rng.integers(1, min(m, n, 40) + 1)), rng.choice([1e-1, 1e-2, 1e-2, 1e-4])
    method = [None, "krylov", "krylov", "subspace"][rng.integers(4)]
    svd = gr.rsvd(in_some_form(rng, A), k, accuracy=accuracy, method=method, rng=rng)
    return judged(A, svd, accuracy)


def judged(A, svd, accuracy, truth=None):
    truth = np.linalg.svd(wide(A), compute_uv=False) if truth is None else truth
    return Outcome(
        svd.converged,
        values_are_right(svd.s, truth, accuracy, A.dtype),
        is_within_two(svd.error, distance(A, rebuilt(svd))),
        residuals_are_true(svd.residuals, triplet_residuals(A, svd), svd.s, A.dtype),
        is_randomized(svd),
    )


def stacks(rng, dtype):
    """The first member is judged, since the second can only prolong its iteration."""
    m, n = rng.integers(90, 260, 2)
    A = random_matrix(rng, m, n, random_spectrum(rng, min(m, n)), dtype)
    accuracy = 10 ** -rng.uniform(1, 4)
    svd = gr.rsvd(np.stack([A, 0 * A]), int(rng.integers(1, 25)), accuracy=accuracy, rng=rng)
    fields = ("U", "s", "Vh", "error", "converged", "residuals")
    return judged(A, replace(svd, **{name: getattr(svd, name)[0] for name in fields}), accuracy)


def in_single_precision(rng, _):
    """The route of a large float64 matrix, forced on a small one."""
    m, n = rng.integers(64, 320, 2)
    A = random_matrix(rng, m, n, random_spectrum(rng, min(m, n)), np.float64)
    k, accuracy = int(rng.integers(22, 50)), 10 ** -rng.uniform(1, 3)
    plan = Plan("krylov", width=min(k + 10, m, n), keeps_images=True)
    plan = replace(plan, precision="float32", fallback=plan)
    with (
        mock.patch.multiple(narrow, _LEAST_WORK=0, _has_wide_registers=lambda: True),
        mock.patch("gpurandla.lowrank.leading.make_plan", return_value=plan),
    ):
        return judged(A, gr.rsvd(A, k, accuracy=accuracy, rng=rng), accuracy)


def long_spectra(rng, dtype):
    """Clusters of hundreds of values. To a Gaussian start a diagonal matrix is as hard as any."""
    truth = np.sort(random_spectrum(rng, rng.integers(300, 1500)))[::-1]
    k, accuracy = int(rng.integers(1, rng.choice([8, 60]))), 10 ** -rng.uniform(1, 4)
    A = scipy.sparse.diags_array(truth.astype(dtype))
    svd = gr.rsvd(A, k, accuracy=accuracy, method="krylov", rng=rng)
    return judged(A, svd, accuracy, truth)


def by_tol(rng, dtype):
    m, n = rng.integers(20, 220, 2)
    A = random_matrix(rng, m, n, random_spectrum(rng, min(m, n)), dtype)
    tol = 10 ** -rng.uniform(0.1, 4 if eps(dtype) > 1e-8 else 12)
    if rng.random() < 0.5:
        found = gr.rsvd(in_some_form(rng, A), tol=tol, method="krylov", rng=rng)
        error = distance(A, rebuilt(found))
    else:
        found = gr.interp_decomp(in_some_form(rng, A), tol=tol, rng=rng)
        error = distance(A, wide(A)[:, found.indices] @ found.Z)
    covered = is_within_two(found.error, error) or error < 30 * eps(dtype)
    searched = isinstance(found, gr.IDResult) or is_randomized(found)
    return Outcome(found.converged, error <= tol, covered, None, searched)


def eigenvalues(rng, dtype):
    n, definite = rng.integers(20, 260), rng.random() < 0.5
    A = hermitian(
        random_spectrum(rng, n) * (1 if definite else rng.choice([-1, 1], n)),
        dtype,
        rng.integers(2**31),
    )
    method = gr.nystrom if definite and rng.random() < 0.5 else gr.reigh
    values, V = found = method(
        in_some_form(rng, A), int(rng.integers(1, 21)), method="krylov", rng=rng
    )
    truth = np.sort(abs(np.linalg.eigvalsh(wide(A))))[::-1]
    error = distance(A, (wide(V) * values) @ wide(V).conj().T)
    true = np.linalg.norm(wide(A) @ V - V * values, axis=0) / np.maximum(abs(values), 1e-300)
    return Outcome(
        found.converged,
        values_are_right(abs(values), truth, 1e-2, dtype),
        is_within_two(found.error, error),
        residuals_are_true(found.residuals, true, abs(values), dtype),
    )


def traces(rng, dtype):
    n = rng.integers(110, 200)
    values = np.maximum(random_spectrum(rng, n), 1e-3) * rng.choice([-1, 1], n) ** rng.integers(2)
    A, method = (
        hermitian(values, dtype, rng.integers(2**31)),
        rng.choice(["xtrace", "hutch++", "hutchinson"]),
    )
    low, high = gr.trace(A, int(rng.integers(30, 100)), method=str(method), rng=rng).interval()
    return Outcome(False, True, low.real <= np.trace(wide(A)).real <= high.real)


def least_squares(rng, dtype):
    n = rng.integers(1, 40)
    m, condition = rng.integers(n, 1500), 10 ** rng.uniform(0, 3 if eps(dtype) > 1e-8 else 10)
    A = random_matrix(rng, m, n, np.geomspace(1, 1 / condition, n), dtype)
    A = A.T.copy() if rng.random() < 0.3 else A
    b = A @ noise(A.shape[1], dtype) + dtype(10 ** -rng.uniform(0, 8)) * noise(len(A), dtype, 1)
    found = gr.lstsq(in_some_form(rng, A), b, method="precondition", rng=rng)
    x = np.linalg.lstsq(wide(A), wide(b), rcond=0)[0]
    wedin = condition * (np.linalg.norm(x) + condition * np.linalg.norm(b - wide(A) @ x))
    return Outcome(found.converged, np.linalg.norm(found.x - x) <= 100 * eps(dtype) * wedin, None)


LOW_RANK = [by_rank] * 5 + [
    by_tol,
    eigenvalues,
    eigenvalues,
    in_single_precision,
    long_spectra,
    stacks,
]
KINDS = [*LOW_RANK, traces, least_squares]


def run(kind, seed):
    rng = np.random.default_rng(seed)
    return kind(rng, DTYPES[rng.integers(4)])


def main(count=12_000, first_seed=0):
    warnings.simplefilter("ignore", gr.ConvergenceWarning)
    tally = collections.defaultdict(collections.Counter)
    for seed in itertools.count(first_seed):
        if sum(tally[kind.__name__]["run"] for kind in set(LOW_RANK)) == count:
            break
        name, outcome = (kind := KINDS[seed % len(KINDS)]).__name__, run(kind, seed)
        if wrong := outcome.converged and not outcome.right:
            print(f"seed {seed}: {name} is wrong, and claims to have converged", flush=True)
        tally[name]["wrong"] += int(wrong)
        if outcome.is_randomized:
            marks = {"converged": outcome.converged, "covered": outcome.covered}
            marks |= {"run": True, "residuals": outcome.residuals}
            tally[name].update(mark for mark, holds in marks.items() if holds)
    for name, counts in tally.items():
        print(name, dict(counts))
    return int(any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
