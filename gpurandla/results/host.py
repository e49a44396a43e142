"""Brings the fields of results to the host."""

from typing import Any

from gpurandla.backends import to_host


def on_host(value: Any) -> Any:
    """A field as NumPy or SciPy holds it, whether it is on a GPU, in torch or in Dask."""
    if hasattr(value, "__dask_graph__"):
        value = value.compute()
    return value.detach().cpu().numpy() if hasattr(value, "detach") else to_host(value)
