import json

import pytest

from gpurandla.cli.app import run


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; gives its JSON records and its lines of errors."""
    monkeypatch.chdir(tmp_path)

    def call(line, status=0):
        found, (out, err) = run([*line.split(), "--json"]), capsys.readouterr()
        assert found == status, err
        return [json.loads(record) for record in out.splitlines()], err.splitlines()

    return call
