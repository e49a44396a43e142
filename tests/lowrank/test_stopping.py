"""Problems of the long survey on which simpler stopping rules claim convergence too soon."""

import numpy as np
import pytest

from tests.long import survey
from tests.support.matrices import DTYPES


@pytest.mark.filterwarnings("ignore::gpurandla.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        *((survey.by_rank, seed) for seed in (681, 893, 1101, 29823)),  # steps below the noise
        (survey.by_rank, 752),  # a cluster wider than the block
        *((survey.by_rank, seed) for seed in (722, 10191, 12263)),  # subspace iteration pauses
        (survey.eigenvalues, 2067),  # eigenvalues of both signs
    ],
)
def test_no_false_claim(kind, seed):
    rng = np.random.default_rng(seed)
    converged, right, _ = kind(rng, DTYPES[rng.integers(4)])
    assert right or not converged
