import numpy as np
import pytest

import gpurandla as gr
from bench.memory import peak_bytes
from tests.support.matrices import (
    DTYPES,
    assert_orthonormal,
    distance,
    eps,
    noise,
    planted,
    rebuilt,
    spectrum,
)


def stack_of(count, m, n, dtype=np.float64):
    s = spectrum("slow", min(m, n))
    return np.stack([planted(m, n, s, dtype, seed) for seed in range(count)]), s


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(100, 80), (80, 100), (9, 7)])
@pytest.mark.parametrize("options", [{}, {"method": "subspace", "sketch": "srft"}])
def test_each_member_is_right(on, options, shape, dtype):
    A, s = stack_of(6, *shape, dtype)
    svd = on(gr.rsvd, A.reshape(2, 3, *shape), 4, rng=0, **options)
    assert svd.U.shape == (2, 3, shape[0], 4) and svd.U.dtype == dtype
    assert svd.converged.shape == svd.error.shape == (2, 3) and svd.converged.all()
    assert_orthonormal(svd.U)
    assert_orthonormal(svd.Vh.swapaxes(-1, -2))
    assert abs(svd.s / s[:4] - 1).max() < 1e-2
    true = [distance(*pair) for pair in zip(A, rebuilt(svd).reshape(A.shape), strict=True)]
    np.testing.assert_allclose(svd.error.ravel(), true, rtol=0.5)


@pytest.mark.parametrize("memory", [None, "1.2MB"])
def test_members_equal_single_calls_whatever_the_pieces(on, memory):
    A = stack_of(5, 80, 90, np.complex128)[0].swapaxes(1, 2)[::-1]
    svd = on(gr.rsvd, A, 5, n_iter=1, method="krylov", memory=memory, rng=0)
    for i, member in enumerate(A):
        alone = gr.rsvd(member, 5, n_iter=1, rng=0)
        assert (
            max(distance(mine, theirs[i]) for mine, theirs in zip(alone, svd, strict=True)) < 1e-10
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_odd_members_spoil_and_slow_nothing(on, dtype):
    A, s = stack_of(6, 100, 80, dtype)
    plain = on(gr.rsvd, A, 4, rng=0)
    A[0], A[1], A[2], A[3] = 0, planted(100, 80, [2, 1]), 1e20 * A[2], 1e-25 * A[3]
    svd = on(gr.rsvd, A, 4, rng=0)
    assert_orthonormal(svd.U)
    np.testing.assert_allclose(svd.s[:2], [[0, 0, 0, 0], [2, 1, 0, 0]], atol=20 * eps(dtype))
    np.testing.assert_allclose(svd.s[2:] / [[1e20], [1e-25], [1], [1]], [s[:4]] * 4, rtol=1e-2)
    assert svd.n_passes <= plain.n_passes and (svd.error[:2] < 30 * eps(dtype)).all()


def test_refusals(on):
    A = np.ones((2, 3, 80, 80))
    for message, options in [
        ("needs `rank`", {"tol": 0.1}),
        ("one matrix needs", {"rank": 2, "memory": 1000}),
    ]:
        with pytest.raises(ValueError, match=message):
            on(gr.rsvd, A, **options)
    A[1, 2, 5, 5] = np.nan
    with pytest.raises(ValueError, match=r"A\[1, 2\] holds NaN"):
        on(gr.rsvd, A, 2, memory="1MB")


def test_the_budget_holds():
    A = noise((200, 128, 128), np.float32)
    assert (
        peak_bytes(lambda: gr.rsvd(A, 4, n_iter=3, memory="4MB", rng=0)) < 4e6 + 200 * 256 * 4 * 4
    )
