"""Operators written in torch get tensors and give tensors."""

import numpy as np
import pytest

import gpurandla as gr
from tests.support.matrices import distance, hermitian, planted

torch = pytest.importorskip("torch")
VALUES = 1 / np.arange(1.0, 301)
H = hermitian(VALUES)


class OnlyMatvec:
    def __init__(self, A):
        self._A, self.shape, self.dtype = A, A.shape, A.dtype

    def matvec(self, x):
        assert isinstance(x, torch.Tensor) and x.dtype == self.dtype
        return self._A @ x


def of_gpytorch(A):
    return pytest.importorskip("linear_operator").to_linear_operator(A)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("wrap", [OnlyMatvec, of_gpytorch])
def test_no_glue_is_needed(wrap):
    A = wrap(torch.tensor(H, requires_grad=True))
    values, V = gr.reigh(A, 3, accuracy=1e-8, rng=0)
    assert isinstance(V, torch.Tensor) and values.tolist() == pytest.approx(VALUES[:3], rel=1e-8)
    estimate = gr.trace(A, 100, rng=0)
    assert abs(estimate.value - VALUES.sum()) < 5 * estimate.stderr


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_adjoint_is_found():
    A = planted(200, 150, [3, 2, 1])
    assert distance([3, 2], gr.rsvd(of_gpytorch(torch.tensor(A)), 2, rng=0).s) < 1e-12
    with pytest.raises(TypeError, match="rmatvec"):
        gr.rsvd(OnlyMatvec(torch.tensor(A)), 2)


def test_the_noise_of_short_floats_is_accepted_and_shows():
    A = torch.tensor(hermitian(np.r_[3, 2, 1, np.zeros(297)])).bfloat16()
    found = gr.reigh(OnlyMatvec(A), 3, accuracy=0.05, rng=0)
    assert found.eigenvalues.tolist() == pytest.approx([3, 2, 1], rel=0.05)
    assert 1e-3 < found.error < 0.05 and found.residuals.min() > 1e-3
    with pytest.raises(ValueError, match="must be Hermitian"):
        gr.reigh(OnlyMatvec(torch.tensor(np.triu(H)).bfloat16()), 3)
