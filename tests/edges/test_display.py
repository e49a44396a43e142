import dataclasses
import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import gpurandla as gr
from gpurandla.results import fields_of
from tests.support.catalogue import CATALOGUE
from tests.support.matrices import planted


@pytest.mark.parametrize(
    "name", [name for name, entry in CATALOGUE.items() if entry.is_seeded and "," not in name]
)
def test_every_result_draws_and_shows(on, name):
    entry = CATALOGUE[name]
    result = entry.call(
        on.put(entry.matrix(np.complex64 if entry.is_complex else np.float32)), rng=0
    )
    ax = result.plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=20)
    assert ax.has_data() and ax.get_title() == type(result).__name__
    assert result._repr_html_().count("<tr>") == len(fields_of(result).items())


def test_the_error_level_is_the_norm_of_the_tail():
    values, level = gr.rsvd(planted(20, 10, [12, 4, 3]), 1).plot(Figure().subplots()).lines
    assert list(values.get_ydata()) == pytest.approx([12]) and level.get_ydata()[
        0
    ] == pytest.approx(5)


def test_text_is_escaped():
    model = dataclasses.replace(gr.kernel_ridge(np.eye(3), np.ones(3)), kernel="<script>")
    assert "<script>" not in model._repr_html_() and "&lt;script&gt;" in model._repr_html_()
