import numpy as np
import pytest

import nfist_jax as nf
from experiments.figures import true_score
from tests import tasks


def test_strips_draw_the_operator_on_the_reference():
    figure = nf.plot.strips(nf.solve(tasks.bridge()), true_score=true_score(tasks.bridge()))
    for axes in figure.axes:
        np.testing.assert_allclose(*(line.get_ydata() for line in axes.lines), atol=0.01)


def test_high_dimensions_are_projected_on_the_motion():
    task = nf.Control(nf.Gaussian(np.zeros(7), std=1.0), 10 * np.eye(7)[5], 1.0)
    well = nf.plot.overview(nf.solve(task)).axes[1].collections[-1].get_offsets()
    np.testing.assert_allclose(np.abs(well), [[10, 0]], atol=0.2)


@pytest.mark.slow
def test_each_figure_has_its_panels_and_saves(tmp_path):
    line, plane = nf.solve(tasks.bridge()), nf.solve(tasks.wells())
    figures = {4: nf.plot.overview(line), 3: nf.plot.gallery([plane, plane]), 2: nf.plot.score_slices(plane, times=2)}
    for panels, figure in figures.items():
        nf.plot.save(figure, tmp_path / "figure.pdf")
        assert len(figure.axes) == panels
        assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    with pytest.raises(ValueError, match="one dimension"):
        nf.plot.strips(plane)
