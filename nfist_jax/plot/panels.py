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
from nfist_jax.plot.backdrop import MARK, draw_backdrop, with_solids
from nfist_jax.plot.view import View
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.snapshots import Snapshots


def _destinations(view: View) -> tuple[str, np.ndarray]:
    """The wells, or the centres of a target's components if it has few."""
    task, none = view.solution._task, np.zeros((0, len(view.axes)))
    if isinstance(task, Control):
        potential = task.potential()
        return "well", view.project(potential.means)[np.asarray(potential.weights) > 0]
    if isinstance(task, Snapshots) or not isinstance(task.target, Gaussian | Mixture):
        return "", none
    return "target", view.project(host_mixture(task.target).means)


def time_bar(figure: Figure, view: View, axes: list[Axes] | None = None) -> None:
    label, scale = view.scale()
    figure.colorbar(scale, ax=axes or figure.axes, label=label, shrink=0.7, aspect=25, pad=0.015)


def legend(figure: Figure) -> None:
    """One entry for each kind of thing that the panels mark."""
    entries = {
        label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=len(entries), frameon=False)


def scene(axes: Axes, view: View) -> None:
    """The frame, with the wells, the obstacles or the running cost. In one dimension, time runs across."""
    task, limits = view.solution._task, view.limits()
    name, marks = _destinations(view)
    if len(marks):
        limits[:, 0] = np.minimum(limits[:, 0], marks.min(0) - 0.05 * np.ptp(limits, axis=1))
        limits[:, 1] = np.maximum(limits[:, 1], marks.max(0) + 0.05 * np.ptp(limits, axis=1))
    if len(view.axes) == 1:
        marks = np.column_stack([np.full(len(marks), view.times[-1]), marks])
        limits, labels = np.vstack([view.times[[0, -1]], limits]), ["time", *view.labels]
    else:
        labels = view.labels
        limits = with_solids(view, limits)
        sides = np.ptp(limits, axis=1)
        # Columns of data need not share their units, but the axes of a scene do.
        is_scene = isinstance(task, Planning) or task.barriers() is not None
        is_scene |= sides.max() < 5 * sides.min() or not isinstance(task.initial, Cloud)
        limits += is_scene * np.maximum(0.45 * sides.max() - sides, 0)[:, None] * np.array([-0.5, 0.5])
        draw_backdrop(axes, view, limits)
        axes.set_aspect("equal" if is_scene else "auto", adjustable="box")
    if len(marks):
        axes.scatter(
            marks[:, 0],
            marks[:, 1],
            s=70,
            marker="X",
            color=MARK,
            edgecolors="white",
            zorder=4,
            clip_on=False,
            label=name,
        )
    axes.set(xlim=limits[0], ylim=limits[1])
    # A label may come from a user's file, so dollar signs in it are not mathematics.
    axes.set_xlabel(labels[0][:70], parse_math=False, usetex=False)
    axes.set_ylabel(labels[1][:70], parse_math=False, usetex=False)


def lines(
    axes: Axes,
    view: View,
    times: np.ndarray,
    positions: np.ndarray,
    speeds: np.ndarray | None = None,
    width: float = 0.7,
) -> None:
    """One line a particle, coloured by time, or else by its `speeds`."""
    if positions.shape[-1] == 1:
        positions = np.stack(np.broadcast_arrays(times[:, None], positions[..., 0]), axis=-1)
    # One broken line for each step draws far sooner than a line for each segment.
    steps = np.stack([positions[:-1], positions[1:], np.nan * positions[1:]], axis=2).reshape(len(times) - 1, -1, 2)
    pieces = list(steps) if speeds is None else list(steps.reshape(-1, 3, 2)[:, :2])
    colours = view.colours(times[:-1], None if speeds is None else speeds[:-1].ravel())
    drawn = LineCollection(pieces, colors=colours, linewidths=width, rasterized=True)
    axes.add_collection(drawn, autolim=False)


def _density_on_line(view: View, grid: np.ndarray, t: float) -> np.ndarray:
    """With momentum it is that of the places alone, which streams give in closed form."""
    task, flow = view.solution._task, view.solution._flow
    if task.order == 1:
        return np.exp(view.solution.log_density(grid, t))
    weights, means, variances = map(np.asarray, _places_at(flow, t / float(task.horizon)))
    return scipy.stats.norm.pdf(grid[:, None], means, variances**0.5) @ weights


@quickly_compiled
def _places_at(streams: Any, phase: Any) -> tuple[Any, Any, Any]:
    now = streams.at(phase)
    return jnp.exp(now.log_weights), streams.origin[0] + now.by_stream("means")[:, 0], now.by_stream("covs")[:, 0]


def density(axes: Axes, view: View) -> None:
    """The density over time in one dimension, and snapshots of the population in two."""
    if len(view.axes) == 1:
        grid = view.grid(300)
        values = np.stack([_density_on_line(view, grid, t) for t in view.times], axis=1)
        axes.pcolormesh(view.times, grid, values, cmap="Blues", shading="gouraud", norm=Normalize(0), rasterized=True)
        return
    for index in np.linspace(0, len(view.times) - 1, 3).astype(int):
        colour = view.colours(view.times[index], None if view.speeds is None else view.speeds[index])
        x, y = view.positions[index].T
        axes.scatter(x, y, s=3, color=colour, alpha=0.6, linewidths=0, rasterized=True)
