import os
from pathlib import Path

import hypothesis
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.support.devices import Device

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.fixture(params=["cpu"])
def on(request):
    """Calls a function with its arrays on each back end, and returns host arrays."""
    return Device(request.param)


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets, which are not part of the project."""
    folder = os.environ.get("GPURANDLA_DATA")
    if not folder:
        pytest.skip("set GPURANDLA_DATA to run on real matrices")
    return Path(folder)


@pytest.fixture(scope="session")
def real(data):
    """Loads a data set by file name, without the library's own readers."""

    def load(name):
        if name.endswith(".mtx"):
            A = scipy.io.mmread(data / name)
            return scipy.sparse.csr_array(A) if scipy.sparse.issparse(A) else A
        if name.endswith(".csv"):
            return np.loadtxt(data / name, delimiter=",", skiprows=int("optdigits" in name))
        ids, edges = np.unique(np.loadtxt(data / name, dtype=int), return_inverse=True)
        shape = (len(ids), len(ids))
        return scipy.sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=shape)

    return load
