"""Single panels, drawn on Matplotlib axes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.measures import Cloud, Gaussian, Mixture
from nfist_jax.measures.host import host_mixture
from nfist_jax.plot.backdrop import MARK_COLOUR, draw_backdrop, limits_with_solids
from nfist_jax.plot.view import SolutionView
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.snapshots import Snapshots


def _destinations(view: SolutionView) -> tuple[str, np.ndarray]:
    """Return a legend label and the points to mark: the wells, or the centres of a target's components."""
    task = view.solution._task
    if isinstance(task, Control):
        potential = task.potential()
        return "well", view.project(potential.means)[np.asarray(potential.weights) > 0]
    if isinstance(task, Snapshots) or not isinstance(task.target, Gaussian | Mixture):
        return "", np.zeros((0, view.dim))
    return "target", view.project(host_mixture(task.target).means)


def add_colour_bar(figure: Figure, view: SolutionView, axes: list[Axes] | None = None) -> None:
    """Add the scale of times or speeds, beside `axes` or else beside all panels."""
    label, scale = view.colour_scale()
    figure.colorbar(scale, ax=axes or figure.axes, label=label, shrink=0.7, aspect=25, pad=0.015)


def add_legend(figure: Figure) -> None:
    """Add a legend with one entry for each kind of thing that the panels mark."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries), frameon=False)


def draw_scene(axes: Axes, view: SolutionView) -> None:
    """Set the limits and labels, and draw wells, obstacles or running cost. In one dimension, time runs across."""
    task, limits = view.solution._task, view.limits()
    name, marks = _destinations(view)
    if len(marks):
        limits[:, 0] = np.minimum(limits[:, 0], marks.min(0) - 0.05 * np.ptp(limits, axis=1))
        limits[:, 1] = np.maximum(limits[:, 1], marks.max(0) + 0.05 * np.ptp(limits, axis=1))
    if view.dim == 1:
        marks = np.column_stack([np.full(len(marks), view.times[-1]), marks])
        limits = np.vstack([view.times[[0, -1]], limits])
        labels = ["time", *view.labels]
    else:
        labels = view.labels
        limits = limits_with_solids(view, limits)
        sides = np.ptp(limits, axis=1)
        # Columns of data need not share their units, but the axes of a scene do.
        has_obstacles = isinstance(task, Planning) or task.barriers() is not None
        has_similar_sides = sides.max() < 5 * sides.min()
        has_equal_scales = has_obstacles or has_similar_sides or not isinstance(task.initial, Cloud)
        if has_equal_scales:
            limits += np.maximum(0.45 * sides.max() - sides, 0)[:, None] * np.array([-0.5, 0.5])
        draw_backdrop(axes, view, limits)
        axes.set_aspect("equal" if has_equal_scales else "auto", adjustable="box")
    if len(marks):
        axes.scatter(
            marks[:, 0],
            marks[:, 1],
            s=70,
            marker="X",
            color=MARK_COLOUR,
            edgecolors="white",
            zorder=4,
            clip_on=False,
            label=name,
        )
    axes.set(xlim=limits[0], ylim=limits[1])
    # A label may come from a user's file, so dollar signs in it are not mathematics.
    axes.set_xlabel(labels[0][:70], parse_math=False, usetex=False)
    axes.set_ylabel(labels[1][:70], parse_math=False, usetex=False)


def panel_coordinates(times: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return the two coordinates at which to draw `positions`. In one dimension, the first is the time."""
    if positions.shape[-1] == 1:
        return np.stack(np.broadcast_arrays(times[:, None], positions[..., 0]), axis=-1)
    return positions


def draw_paths(
    axes: Axes,
    view: SolutionView,
    times: np.ndarray,
    positions: np.ndarray,
    speeds: np.ndarray | None = None,
    width: float = 0.7,
) -> None:
    """Draw one line for each particle, coloured by time, or by its `speeds` if they are given."""
    positions = panel_coordinates(times, positions)
    # One broken line for each step is far quicker to draw than a line for each segment.
    steps = np.stack([positions[:-1], positions[1:], np.nan * positions[1:]], axis=2).reshape(len(times) - 1, -1, 2)
    segments = list(steps) if speeds is None else list(steps.reshape(-1, 3, 2)[:, :2])
    colours = view.colours(times[:-1], None if speeds is None else speeds[:-1].ravel())
    collection = LineCollection(segments, colors=colours, linewidths=width, rasterized=True)
    axes.add_collection(collection, autolim=False)


def _density_on_line(view: SolutionView, grid: np.ndarray, t: float) -> np.ndarray:
    """Return the density on a grid. With momentum it is the positions' marginal, which streams give exactly."""
    task, flow = view.solution._task, view.solution._flow
    if task.order == 1:
        return np.exp(view.solution.log_density(grid, t))
    weights, means, variances = map(np.asarray, _position_mixture(flow, t / float(task.horizon)))
    return scipy.stats.norm.pdf(grid[:, None], means, variances**0.5) @ weights


@quickly_compiled
def _position_mixture(streams: Any, phase: Any) -> tuple[Any, Any, Any]:
    """Return the streams' weights, and the means and variances of their first coordinate."""
    mixture = streams.at(phase)
    weights = jnp.exp(mixture.log_weights)
    means = streams.origin[0] + mixture.by_stream("means")[:, 0]
    return weights, means, mixture.by_stream("covs")[:, 0]


def draw_density(axes: Axes, view: SolutionView) -> None:
    """Draw the density over time in one dimension, or the population at three times in two."""
    if view.dim == 1:
        grid = view.grid(300)
        values = np.stack([_density_on_line(view, grid, t) for t in view.times], axis=1)
        axes.pcolormesh(view.times, grid, values, cmap="Blues", shading="gouraud", norm=Normalize(0), rasterized=True)
        return
    for index in np.linspace(0, len(view.times) - 1, 3).astype(int):
        colour = view.colours(view.times[index], None if view.speeds is None else view.speeds[index])
        x, y = view.positions[index].T
        axes.scatter(x, y, s=3, color=colour, alpha=0.6, linewidths=0, rasterized=True)
