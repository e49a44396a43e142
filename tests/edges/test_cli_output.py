"""Names and formats of what the command line writes."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import safetensors.numpy

import gpurandla as gr
from gpurandla.cli.app import run
from tests.support.matrices import distance, noise

ROWS, COLUMNS = [f"r{i}" for i in range(20)], ["small", "=big()", "-third"]
FRAME = pd.DataFrame(noise((20, 3)) * [1, 1e3, 10], ROWS, COLUMNS)


@pytest.fixture(autouse=True)
def table(cli):
    os.mkdir("in")
    FRAME.to_csv("in/t.csv")


@pytest.mark.parametrize("kind", ["npz", "safetensors"])
def test_names_are_printed_and_stored(on, cli, kind):
    (record,), _ = cli(f"cur in --rank 1 --out out --format {kind} --device {on.name}")
    assert (record["column_names"], record["file_columns"]) == (["=big()"], [2])
    stored = gr.load(record["output"])
    assert stored.row_names.tolist() == ROWS and stored.column_names.tolist() == COLUMNS
    assert record["row_names"] == [ROWS[stored.rows[0]]]


def test_tables_keep_names_as_text_and_every_digit(cli):
    cli("pca in --rank 2 --out out --format csv")
    stored = gr.load("out/t.npz")
    scores, loadings = (
        pd.read_csv(f"out/t.{name}.csv", index_col=0, dtype=str).map(float)
        for name in ("scores", "components")
    )
    assert list(scores.index) == ROWS and np.array_equal(scores, stored.scores)
    assert list(loadings.index) == ["small", "'=big()", "'-third"]
    assert np.array_equal(loadings.T, stored.components)
    assert np.array_equal(gr.read_matrix("out/t.scores.csv"), stored.scores)


def test_safetensors_open_without_us(cli):
    cli("svd in --rank 3 --out out --format safetensors")
    found = safetensors.numpy.load_file("out/t.safetensors")
    assert distance(FRAME, found["U"] * found["s"] @ found["Vh"]) < 1e-14


@pytest.mark.parametrize("kind", ["npz", "csv", "safetensors"])
def test_resume_survives_a_moved_folder(cli, kind):
    cli(f"svd in --rank 1 --out out --format {kind}")
    files = sorted(os.listdir("out"))
    shutil.move("in", "elsewhere")
    (again,), _ = cli(f"svd elsewhere --rank 1 --out out --format {kind} --resume")
    assert again["resumed"] and sorted(os.listdir("out")) == files


def test_missing_values_need_to_be_asked_for(cli):
    (gappy := FRAME.mask(FRAME > 500)).to_csv("in/t.csv")
    assert "missing" in cli("pca in --rank 1", 1)[1][-1]
    (record,), _ = cli("pca in --rank 1 --missing mean")
    expected = np.linalg.eigvalsh(gappy.fillna(gappy.mean()).cov())[-1]
    assert record["explained_variance"] == pytest.approx([expected])


def test_version(capsys):
    assert run(["--version"]) == 0 and capsys.readouterr().out == f"gpurandla {gr.__version__}\n"
