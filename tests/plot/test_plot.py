import numpy as np
import pytest

import nfist_jax as nf
from experiments.figures import true_score
from nfist_jax.plot.planes import coordinate_names, projection_plane
from tests import tasks


def test_strips_draw_the_operator_on_the_reference():
    figure = nf.plot.strips(nf.solve(tasks.bridge()), true_score=true_score(tasks.bridge()))
    for axes in figure.axes:
        np.testing.assert_allclose(*(line.get_ydata() for line in axes.lines), atol=0.01)


@pytest.mark.slow
def test_high_dimensions_are_projected_on_the_motion():
    task = nf.Control(nf.Gaussian(np.zeros(7), std=1.0), 10 * np.eye(7)[5], 1.0)
    axes = nf.plot.overview(nf.solve(task)).axes[1]
    np.testing.assert_allclose(axes.collections[-1].get_offsets(), [[10, 0]], atol=0.2)
    assert axes.get_xlabel() == "main direction of motion\nx[5]"


def test_three_dimensions_are_drawn_on_the_two_coordinates_that_change():
    task = nf.Control(nf.Gaussian([-4.0, 0.0, 1.0], std=0.5), [[4.0, 0.0, -3.0]], 1.0)
    axes = nf.plot.overview(nf.solve(task), labels=["east", "north", "up"]).axes[1]
    np.testing.assert_allclose(axes.collections[-1].get_offsets(), [[4, -3]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("east", "up")


@pytest.mark.parametrize("sign", [1, -1])
def test_a_slanted_axis_states_its_weights_and_is_not_mirrored(sign):
    vectors = sign * np.array([[0, -6, 0, 8.0], [1, 0, 0, 0], [0, 0, 0, 0]])
    axes, labels = projection_plane(vectors, list("abcd"), ["main axis", "second axis"])
    np.testing.assert_allclose(axes, [[0, -0.6, 0, 0.8], [1, 0, 0, 0]], atol=1e-12)
    assert labels == ["main axis\n0.80 d − 0.60 b", "second axis\na"]


def test_a_label_says_that_it_leaves_weights_out():
    vectors = np.vstack([np.ones(900), np.zeros(900)])
    assert projection_plane(vectors, coordinate_names(900, ()), ["main", "second"])[1][0].endswith("+ …")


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
