"""The vector updates of LSQR and CG, and a sweep that reads A once."""

import numpy as np

from gpurandla.backends.arrays import abs2, added, cast, conj, double, over
from gpurandla.backends.cpu.jit import kernel
from gpurandla.backends.cpu.products import matmul
from gpurandla.backends.cpu.reductions import squared_norms
from gpurandla.backends.cpu.threads import split
from gpurandla.backends.protocol import PHI, RHO, Array

_SWEEP_RUN = 256


@kernel
def _sweep_rows(A: Array, x: Array, y: Array, back: Array) -> None:
    """Four rows at a time, which are still in cache for their second use."""
    rows = len(A)
    for i in range(0, rows - 3, 4):
        a, b, c, d = y[i], y[i + 1], y[i + 2], y[i + 3]
        for j in range(len(x)):
            a, b = a + A[i, j] * x[j], b + A[i + 1, j] * x[j]
            c, d = c + A[i + 2, j] * x[j], d + A[i + 3, j] * x[j]
        y[i], y[i + 1], y[i + 2], y[i + 3] = a, b, c, d
        for j in range(len(x)):
            back[j] += a * A[i, j] + b * A[i + 1, j] + c * A[i + 2, j] + d * A[i + 3, j]
    for i in range(rows - rows % 4, rows):
        for j in range(len(x)):
            y[i] += A[i, j] * x[j]
        for j in range(len(x)):
            back[j] += y[i] * A[i, j]


@kernel
def _sweep_runs(A: Array, x: Array, y: Array, partial: Array, back: Array) -> None:
    """Rounding in A^T y limits the accuracy of least squares, so it is summed in two levels."""
    for first in range(0, len(A), _SWEEP_RUN):
        for j in range(len(x)):
            partial[j] = 0
        _sweep_rows(A[first : first + _SWEEP_RUN], x, y[first : first + _SWEEP_RUN], partial)
        for j in range(len(x)):
            back[j] += partial[j]


def sweep(A: Array, X: Array, U: Array, factors: Array) -> tuple[Array, Array, Array]:
    X, Y = cast(X, A.dtype), cast(U * factors, A.dtype)
    if X.shape[1] > 1 or A.dtype.kind == "c" or not A.flags.c_contiguous or A.size < 1 << 20:
        Y += matmul(A, X)
        return Y, double(conj(matmul(A.T, conj(Y)))), squared_norms(Y, 0, 1.0)
    x, y = X[:, 0].copy(), Y.reshape(-1)

    def rows(first: int, last: int) -> Array:
        back = np.zeros(len(x))
        _sweep_runs(A[first:last], x, y[first:last], np.empty(len(x)), back)
        return back

    back = added(split(rows, len(A), A.size))
    return y[:, None], back[:, None], squared_norms(y[None], 1, 1.0)


def lsqr_step(states: Array, back: Array, squares: Array, v: Array, w: Array, y: Array) -> None:
    state, beta = states[0], np.sqrt(squares)
    v *= -beta
    v += back * over(1.0, beta)
    alpha, inverse = np.sqrt(abs2(v).sum(axis=0)), over(1.0, np.hypot(state[RHO], beta))
    cosine, sine = state[RHO] * inverse, beta * inverse
    v *= over(1.0, alpha)
    y += (cosine * state[PHI] * inverse) * w
    w *= -sine * alpha * inverse
    w += v
    states[1] = sine * state[PHI], -cosine * alpha, -over(alpha, beta), 0 * beta


def cg_direction(p: Array, z: Array, rho: Array, previous: Array) -> None:
    p *= over(rho, previous)
    p += z


def cg_update(x: Array, r: Array, p: Array, Ap: Array, rho: Array, pAp: Array) -> None:
    length = over(rho, pAp)
    x += length * p
    r -= length * Ap
