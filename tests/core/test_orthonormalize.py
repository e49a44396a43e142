import numpy as np
import pytest

from gpurandla.linalg.orthonormalize import orthonormalize
from tests.support.matrices import DTYPES, assert_orthonormal, distance, eps, noise, planted, wide

BLOCKS = {
    "random": lambda dtype: noise((200, 12), dtype),
    "square": lambda dtype: noise((12, 12), dtype),
    "graded": lambda dtype: planted(200, 12, np.logspace(0, -18, 12), dtype),
    "ones": lambda dtype: np.ones((200, 12), dtype),
    "subnormal": lambda dtype: (noise((200, 12), dtype) * np.logspace(0, -43, 12)).astype(dtype),
    "zero": lambda dtype: np.zeros((200, 12), dtype),
    "few rows": lambda dtype: np.eye(200, 3, dtype=dtype) @ noise((3, 12), dtype),
}


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", BLOCKS)
def test_any_block_gets_a_basis_that_spans_it(on, kind, dtype):
    Y = BLOCKS[kind](dtype)
    Q = on(orthonormalize, Y)
    assert_orthonormal(Q)
    assert distance(Y, wide(Q) @ (wide(Q).conj().T @ Y)) < 30 * eps(dtype)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_block_inside_the_old_basis_gives_new_directions(on, dtype):
    V = np.eye(40, 20, dtype=dtype)
    assert_orthonormal(np.hstack([V, on(orthonormalize, V.copy(), against=V)]))


def test_members_of_a_stack_are_independent(on):
    stack = np.stack([BLOCKS[kind](np.float32) for kind in ("random", "zero", "graded", "ones")])
    Q = on(orthonormalize, stack)
    assert_orthonormal(Q)
    assert distance(Q[0], on(orthonormalize, stack[0])) < 1e-6
