"""The least work that a call needs: its products with the input, and nothing else."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

from gpurandla.backends.cpu import blas_threads, dense, sparse


def bare_products(A: Any, run: Callable[[], Any]) -> Callable[[], Any]:
    """Records the products that `run` makes with a matrix of A's size, to repeat them alone."""
    calls = []

    def recording(product: Any) -> Any:
        def call(left: Any, right: Any) -> Any:
            if sorted(left.shape) == sorted(A.shape) and left.dtype == A.dtype:
                calls.append((product, left, right))
            return product(left, right)

        return call

    with ExitStack() as stack:
        for part, name in ((dense, "matmul"), (dense, "inner"), (sparse, "matmul")):
            stack.enter_context(mock.patch.object(part, name, recording(getattr(part, name))))
        run()

    def repeat() -> None:
        with blas_threads.serial_blas():
            for product, left, right in calls:
                product(left, right)

    return repeat
