"""Single panels, drawn on Matplotlib axes."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Polygon

from nfist_jax.measures import Gaussian
from nfist_jax.plot.view import View
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning

TIME_COLOURS = colormaps["viridis"]
MARK = "#c0392b"


def _ellipse(view: View, law: Gaussian, radius: float, **style: Any) -> Polygon:
    cov = (
        (view.axes * np.asarray(law._axis_std()) ** 2) @ view.axes.T
        if law.cov is None
        else view.axes @ np.asarray(law.cov) @ view.axes.T
    )
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return Polygon(view.project(law.mean) + circle @ np.linalg.cholesky(cov).T, **style)


def scene(axes: Axes, view: View) -> None:
    """The frame, with the wells, the obstacles and their keep-out zones. In one dimension, time runs across."""
    task, limits = view.solution._task, view.limits()
    marks = np.zeros((0, len(view.axes)))
    if isinstance(task, Control):
        potential = task._potential()
        marks = view.project(potential.means)[np.asarray(potential.weights) > 0]
        limits[:, 0] = np.minimum(limits[:, 0], marks.min(0) - 0.05 * np.ptp(limits, axis=1))
        limits[:, 1] = np.maximum(limits[:, 1], marks.max(0) + 0.05 * np.ptp(limits, axis=1))
    if len(view.axes) == 1:
        marks = np.column_stack([np.full(len(marks), view.times[-1]), marks])
        limits, labels = np.vstack([view.times[[0, -1]], limits]), ["time", *view.labels]
    else:
        labels = view.labels
        axes.set_aspect("equal", adjustable="box")
        lack = np.maximum(0.55 * np.ptp(limits, axis=1).max() - np.ptp(limits, axis=1), 0)
        limits += lack[:, None] * np.array([-0.5, 0.5])
        for obstacle in task.obstacles if isinstance(task, Planning) else ():
            for radius in (0.5, 1.0, 1.5, 2.0):
                axes.add_patch(_ellipse(view, obstacle, radius, facecolor="black", alpha=0.2, linewidth=0))
            if isinstance(task, Planning) and task.keep_out > 0:
                axes.add_patch(
                    _ellipse(
                        view, obstacle, float(task.keep_out), fill=False, color=MARK, linestyle="--", linewidth=0.8
                    )
                )
    axes.scatter(marks[:, 0], marks[:, 1], marker="x", color=MARK, zorder=4, clip_on=False)
    axes.set(xlim=limits[0], ylim=limits[1])
    # A label may come from a user's file, so dollar signs in it are not mathematics.
    axes.set_xlabel(labels[0][:60], parse_math=False, usetex=False)
    axes.set_ylabel(labels[1][:60], parse_math=False, usetex=False)


def lines(axes: Axes, times: np.ndarray, positions: np.ndarray, width: float = 0.7) -> None:
    """One line a particle, coloured by time."""
    if positions.shape[-1] == 1:
        positions = np.stack(np.broadcast_arrays(times[:, None], positions[..., 0]), axis=-1)
    segments = np.stack([positions[:-1], positions[1:]], axis=2).reshape(-1, 2, 2)
    colours = TIME_COLOURS(np.repeat(times[:-1] / times[-1], positions.shape[1]))
    axes.add_collection(
        LineCollection(list(segments), colors=colours, linewidths=width, rasterized=True), autolim=False
    )


def density(axes: Axes, view: View) -> None:
    """The density over time in one dimension, and snapshots of the population in two."""
    if len(view.axes) == 1:
        grid = view.grid(300)
        values = np.exp(np.stack([view.solution.log_density(grid, t) for t in view.times], axis=1))
        axes.pcolormesh(view.times, grid, values, cmap="Blues", shading="gouraud", norm=Normalize(0), rasterized=True)
        return
    for index in np.linspace(0, len(view.times) - 1, 3).astype(int):
        colour = TIME_COLOURS(view.times[index] / view.times[-1])
        x, y = view.positions[index].T
        axes.scatter(x, y, s=3, color=colour, alpha=0.6, linewidths=0, rasterized=True)
