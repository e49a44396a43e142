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
    assert ax.get_title().startswith(type(result).__name__) and (ax.has_data() or ax.texts)
    assert all(len(line.get_xdata()) > 1 for panel in ax.figure.axes for line in panel.lines)
    assert result._repr_html_().count("<tr>") == len(fields_of(result).items())


@pytest.mark.parametrize("rank", [1, 2])
def test_the_picture_shows_what_each_rank_leaves(rank):
    ax = gr.rsvd(planted(20, 10, [12, 4, 3]), rank).plot(Figure().subplots())
    (errors,) = ax.figure.axes[-1].lines
    assert list(errors.get_ydata()) == pytest.approx([1, 5 / 13, 3 / 13][: rank + 1])


def test_pca_shows_variance_and_scores():
    found = gr.pca(planted(20, 10, [12, 4, 3]), 3)
    shares, scores = found.plot(Figure().subplots()).figure.axes
    heights = [bar.get_height() for bar in shares.patches]
    assert heights == pytest.approx(100 * found.explained_variance_ratio)
    assert np.array_equal(scores.collections[0].get_offsets(), found.scores[:, :2])


def test_a_summary_shows_the_leading_values(on):
    svd = gr.rsvd(on.put(planted(20, 10, [12, 4, 3, 2])), 4)
    assert "s=[12, 4, 3, ... 4 in all]" in repr(svd) and "[12, 4, 3, 2]" in svd._repr_html_()


def test_text_is_escaped():
    model = dataclasses.replace(gr.kernel_ridge(np.eye(3), np.ones(3)), kernel="<script>")
    assert "<script>" not in model._repr_html_() and "&lt;script&gt;" in model._repr_html_()
