"""The installed scikit-learn's own tests, run against our estimators."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import sklearn

DIFFERENCES = {
    "test_sparse_pca_solver_error": "every solver takes sparse input here",
    "test_pca_validation": "a solver limits no rank here, and our messages name none",
    "test_too_many_components": "the same",
    "test_n_components_mle_error": '"mle" works with every solver here',
    "test_pca_svd_solver_auto": "it reads a private attribute; `result_.route` says what ran",
    "test_pca_n_components_mostly_explained_variance_ratio": "a tie that rounding decides",
}
FILES = [
    "decomposition/tests/test_pca.py",
    "decomposition/tests/test_truncated_svd.py",
    "tests/test_kernel_ridge.py",
]


@pytest.mark.parametrize("file", FILES)
def test_nine_in_ten_pass_and_the_rest_are_explained(file, tmp_path):
    (tmp_path / "pytest.ini").touch()
    command = [sys.executable, "-m", "pytest", "-c", "pytest.ini", "-q", "-rpfE", "--tb=no"]
    command += ["-p", "tests.edges.sklearn_swap", Path(sklearn.__file__).parent / file]
    paths = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    environment = {**os.environ, "PYTHONPATH": paths}
    report = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    failed = re.findall(r"^(?:FAILED|ERROR) \S*?::(\w+)", report.stdout, re.MULTILINE)
    passed = re.findall(r"^PASSED ", report.stdout, re.MULTILINE)
    assert set(failed) <= set(DIFFERENCES)
    assert len(passed) >= max(9 * len(failed), 10), report.stdout[-2000:]
