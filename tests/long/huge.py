"""More than 2^31 entries, with everything that matters past the reach of a 32-bit offset.

python -m tests.long.huge [DEVICE]      (needs 9 GB there)
"""

import sys

import numpy as np

import gpurandla as gr
from gpurandla.backends import get_backend, to_host


def main(device="cpu"):
    m, n, s = 550_000, 4000, np.float32([3, 2, 1])
    A = get_backend(device).xp.zeros((m, n), dtype=np.float32)
    assert (m - 3) * n > 2**31
    for i, value in enumerate(s):
        A[m - 1 - i, n - 1 - i] = value
    for B in (A, A.T):
        np.testing.assert_allclose(to_host(gr.rsvd(B, 3, rng=0).s), s, rtol=1e-5)
        for kind in (gr.CountSketch, gr.SRHT):  # both keep a coordinate vector's length exactly
            sketch = to_host(kind(16, len(B), rng=0) @ B)
            np.testing.assert_allclose(np.linalg.norm(sketch, axis=0)[:-4:-1], s, rtol=1e-5)
    product = to_host(gr.amm(A.T, A, 200, rng=0).toarray())
    np.testing.assert_allclose(np.trace(product), s @ s, rtol=1e-5)
    print(f"{A.size} entries: right")


if __name__ == "__main__":
    main(*sys.argv[1:])
