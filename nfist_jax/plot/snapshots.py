"""The picture of a solution through snapshots: the data beside the predicted law, through time."""

import math
from typing import Any, Final, Literal

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from nfist_jax.measures import Cloud, Measure
from nfist_jax.plot import panels
from nfist_jax.plot.backdrop import MARK_COLOUR
from nfist_jax.plot.view import SolutionView
from nfist_jax.problems.snapshots import Snapshots

MOST_SNAPSHOT_PANELS: Final = 7
POINTS_PER_SNAPSHOT: Final = 600


def points_to_draw(law: Measure) -> np.ndarray:
    """Return some of a cloud's points, or draws from any other law."""
    if isinstance(law, Cloud):
        return np.asarray(law.points)[np.asarray(law.weights) > 0][:POINTS_PER_SNAPSHOT]
    return np.asarray(law.sample(jax.random.key(2), POINTS_PER_SNAPSHOT))


def _growth_scale(view: SolutionView, task: Snapshots) -> ScalarMappable | None:
    """Return the colour scale for rates of growth, if the population may grow and is drawn in a plane."""
    if task.masses is None or view.dim == 1:
        return None
    rates = [view.solution.growth(_resampled_particles(view, t), t) for t in task.calendar()[:-1]]
    return ScalarMappable(CenteredNorm(halfrange=max(np.quantile(np.abs(rates), 0.9), 1e-9)), "coolwarm")


def _resampled_particles(view: SolutionView, t: float) -> np.ndarray:
    """Return the view's particles at time `t`, resampled systematically in proportion to their descendants."""
    points = np.asarray(view.solution.transport(view.starts, t))
    descendants = np.asarray(view.solution.descendants(view.starts, t))
    levels = (np.arange(len(descendants)) + 0.5) * descendants.mean()
    rows = np.searchsorted(np.cumsum(descendants, dtype=float), levels)
    return points[rows.clip(max=len(descendants) - 1)]


def _predicted_points(view: SolutionView, t: float, growth_scale: ScalarMappable | None) -> tuple[np.ndarray, Any]:
    """Return the projected particles at time `t`, and their colours: by growth if that has a scale, or by time."""
    points = _resampled_particles(view, t)
    colours = growth_scale.to_rgba(np.asarray(view.solution.growth(points, t))) if growth_scale else view.colours(t)
    return view.project(points), colours


def _panel_indices(snapshots: int) -> np.ndarray:
    """Return the index of the snapshot that each panel shows. One that ends in a half lies between two snapshots."""
    if 2 * snapshots - 1 <= MOST_SNAPSHOT_PANELS:
        return np.arange(2 * snapshots - 1) / 2
    return np.unique(np.linspace(0, snapshots - 1, MOST_SNAPSHOT_PANELS).round())


def _draw_points(axes: Axes, view: SolutionView, points: np.ndarray, label: str, colour: Any, size: int = 7) -> None:
    """Draw projected points, as a histogram in one dimension and as dots of the given size in two."""
    if view.dim == 1:
        histtype: Literal["step", "stepfilled"] = "step" if label == "data" else "stepfilled"
        axes.hist(points[:, 0], view.grid(40).tolist(), density=True, histtype=histtype, color=colour, label=label)
    else:
        x, y = points.T
        axes.scatter(x, y, s=size, color=colour, alpha=0.7, linewidths=0, rasterized=True, label=label)


def snapshots_overview(view: SolutionView, task: Snapshots) -> Figure:
    """Draw a panel for each of some snapshots and, if there is room, for the times between. The last shows the flow."""
    times = task.calendar()
    indices = _panel_indices(len(times))
    panel_count = len(indices) + 1
    columns = panel_count // 2 if panel_count > 4 else panel_count
    rows = math.ceil(panel_count / columns)
    figure = Figure(figsize=(3.1 * columns + 0.6, 3 * rows), layout="constrained")
    *time_panels, flow_panel = (figure.add_subplot(rows, columns, index + 1) for index in range(panel_count))
    growth_scale = _growth_scale(view, task)
    data_colour, data_size = ("black", 2) if growth_scale else (MARK_COLOUR, 7)
    for axes, index in zip(time_panels, indices, strict=True):
        t = float(np.interp(index, np.arange(len(times)), times))
        predicted, colours = _predicted_points(view, t, growth_scale)
        _draw_points(axes, view, predicted, "predicted", colours)
        has_data = index % 1 == 0
        if has_data:
            data = view.project(points_to_draw(task.measures[int(index)]))
            _draw_points(axes, view, data, "data", data_colour, data_size)
        axes.set_title(f"t = {t:.6g}{'' if has_data else ', no data'}")
    panels.draw_paths(flow_panel, view, view.times, view.positions[:, :60])
    flow_panel.set_title("Flow trajectories")
    for axes in [*time_panels, flow_panel] if view.dim == 2 else [flow_panel]:
        panels.draw_scene(axes, view)
    time_panels[0].legend(markerscale=3, fontsize="small")
    panels.add_colour_bar(figure, view, [flow_panel] if growth_scale else None)
    if growth_scale:
        figure.colorbar(
            growth_scale, ax=time_panels, label="rate of growth", shrink=0.7, aspect=25, pad=0.015, location="left"
        )
    return figure
