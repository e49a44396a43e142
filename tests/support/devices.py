"""Lets one test body, written for NumPy, run on any back end."""

import dataclasses

import numpy as np
import scipy.sparse

from gpurandla.backends import backend_of, get_backend, on_gpu, to_host
from gpurandla.results import Result
from tests.support.matrices import Products


class Device:
    def __init__(self, name):
        self.name, self.backend = name, get_backend(name)

    def put(self, value):
        """A host array on this device, in the same format and layout."""
        if self.name == "cpu":
            return value
        if isinstance(value, Products):
            if value.device is None:
                value._A, value.device = self.put(value._A), self.backend.name
            return value
        if isinstance(value, Result):
            return _map_fields(self.put, value)
        if type(value) is tuple:
            return tuple(map(self.put, value))
        if scipy.sparse.issparse(value):
            import cupyx.scipy.sparse

            if value.dtype.kind in "iu":  # cupyx has no integer matrices
                value = value.astype(np.float64)
            kind = value.format if value.format in ("csr", "csc", "coo") else "csr"
            return getattr(cupyx.scipy.sparse, f"{kind}_matrix")(value.asformat(kind))
        if isinstance(value, np.ndarray):
            return self.backend.xp.asarray(value.astype(value.dtype.newbyteorder("=")))
        return value

    def get(self, value):
        """Arrays back on the host, after checking that they were left on this device."""
        if isinstance(value, Result):
            return _map_fields(self.get, value)
        if type(value) is tuple:
            return tuple(map(self.get, value))
        if on_gpu(value) or isinstance(value, np.ndarray) or scipy.sparse.issparse(value):
            assert backend_of(value) is self.backend
        return to_host(value)

    def __call__(self, function, *args, **kwargs):
        kwargs = {name: self.put(value) for name, value in kwargs.items()}
        return self.get(function(*self.put(args), **kwargs))


def _map_fields(convert, result):
    names = [field.name for field in dataclasses.fields(result) if field.name != "history"]
    return dataclasses.replace(result, **{name: convert(getattr(result, name)) for name in names})
