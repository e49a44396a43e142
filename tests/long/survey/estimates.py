"""The estimators: do their intervals hold the truth? A claim is wrong if it is far outside."""

import numpy as np
import scipy.sparse

import gpurandla as gr
from tests.long.survey.problems import (
    Outcome,
    in_some_form,
    kernel_matrix,
    random_spectrum,
    structured,
)
from tests.support.matrices import distance, eps, hermitian, rebuilt, wide


def _judged(found, truth, rounding, place=()):
    value = np.asarray(found.value)[place]
    half, widest = (
        np.real(np.asarray(found.interval(c)[1])[place] - value) for c in (0.95, 0.9999)
    )
    error = abs(np.real(value - truth)) - rounding
    return Outcome(
        found.converged,
        bool(error <= 3 * widest),
        bool(error <= half),
        None,
        found.route != "exact",
    )


def _definite(rng, dtype):
    n = rng.integers(130, 200)
    if rng.random() < 0.4:
        return kernel_matrix(rng, n, dtype)
    if rng.random() < 0.5:
        values = random_spectrum(rng, n)
        return hermitian(np.maximum(values, 1e4 * eps(dtype) * values.max()), dtype, n)
    B = wide(structured(rng, n, n, dtype))
    G = (B := B / (abs(B).max() or 1)) @ B.conj().T
    return (
        G + (np.trace(G).real or 1) * (1e3 * eps(dtype)) ** rng.uniform(0.2, 1) * np.eye(len(G))
    ).astype(dtype)


def _square(rng, dtype):
    if rng.random() < 0.5:
        return _definite(rng, dtype)
    A = structured(rng, n := rng.integers(110, 200), n, dtype)
    return A[: min(A.shape), : min(A.shape)]


def trace(rng, dtype):
    A, method = _square(rng, dtype), [None, "hutch++", "hutchinson"][rng.integers(3)]
    found = gr.trace(in_some_form(rng, A), int(rng.integers(30, 100)), method=method, rng=rng)
    return _judged(
        found, np.trace(wide(A)), 30 * eps(dtype) * np.linalg.norm(wide(A)) * len(A) ** 0.5
    )


def diagonal(rng, dtype):
    A = _square(rng, dtype)
    found, i = gr.diagonal(A, int(rng.integers(30, 100)), rng=rng), rng.integers(len(A))
    return _judged(found, A[i, i], 4 * eps(dtype) * abs(A[i]).sum(), i)


def _of_a_function(rng, A, method, f, *arguments):
    values = np.linalg.eigvalsh(wide(A))
    budget = {"n_matvecs": int(rng.choice([300, 1000, 2500]))}
    found = method(in_some_form(rng, A), *arguments, method="lanczos", rng=rng, **budget)
    shift = 4 * eps(A.dtype) * values[-1]
    return _judged(found, f(values).sum(), abs(f(values + shift) - f(values)).sum() + 1e-12)


def logdet(rng, dtype):
    return _of_a_function(rng, _definite(rng, dtype), gr.logdet, np.log)


def trace_function(rng, dtype):
    A = _definite(rng, dtype)
    top, edge = np.linalg.norm(wide(A), 2), 10 ** rng.uniform(-3, 0)
    functions = [
        np.sqrt,
        np.reciprocal,
        lambda x: np.exp(-x / top / edge),
        lambda x: 1.0 * (x < edge * top),
    ]
    f = functions[rng.integers(4)]
    return _of_a_function(rng, A, gr.trace_function, f, f)


def count_triangles(rng, _):
    n = rng.integers(120, 300)
    ends = (n * rng.random((2, n * rng.integers(2, 20))) ** rng.uniform(1, 3)).astype(int)
    G = scipy.sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n, n))
    B = 1.0 * ((G + G.T).toarray() * (1 - np.eye(n)) > 0)
    truth = (B @ B * B).sum() / 6
    outcome = _judged(
        gr.count_triangles(G, int(rng.integers(30, 100)), method="xtrace", rng=rng), truth, 1e-6
    )
    return outcome._replace(right=outcome.right and gr.count_triangles(G).value == truth)


def estimate_error(rng, dtype):
    A = structured(rng, *rng.integers(40, 120, 2), dtype)
    svd = gr.rsvd(A, 1, n_iter=0, rng=rng)
    found, truth = gr.estimate_error(A, svd, rng=rng), distance(A, rebuilt(svd)) - 10 * eps(dtype)
    return Outcome(
        True, truth <= 1.001 * found.upper_bound(1e-9), truth <= 1.001 * found.upper_bound(0.05)
    )


def spectral_density(rng, dtype):
    """Covered means that the whole curve is within two standard errors, in the mean."""
    A = _definite(rng, dtype)
    steps = int(rng.integers(8, 60))
    grid, density = found = gr.spectral_density(in_some_form(rng, A), n_steps=steps, rng=rng)
    offsets = (wide(grid) - np.linalg.eigvalsh(wide(A))[:, None]) / found.width
    truth = np.exp(-(offsets**2) / 2).mean(axis=0) / (found.width * (2 * np.pi) ** 0.5)
    error, spread = (np.trapezoid(y, grid) for y in (abs(density - truth), found.stderr))
    rounding = 4 * eps(dtype) * abs(grid).max() / found.width + 1e-3
    error -= found.bias + rounding
    return Outcome(found.converged, bool(error <= 6 * spread), bool(error <= 2 * spread))


KINDS = [spectral_density, trace, diagonal, logdet, trace_function, count_triangles, estimate_error]
