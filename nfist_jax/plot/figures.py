"""Whole figures."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nfist_jax.base.files import atomic_replacement
from nfist_jax.learning.members import Fit
from nfist_jax.plot import panels
from nfist_jax.plot.backdrop import with_solids
from nfist_jax.plot.fits import fit_overview
from nfist_jax.plot.snapshots import through_time
from nfist_jax.plot.view import View, view_of
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.solution.members import Solution

# The true score, or log-density, at points `(n, d)` and a time.
Field = Callable[[np.ndarray, float], Any]


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure, replacing any file there whole or not at all.

    Args:
        figure: Any Matplotlib figure.
        path: Its suffix gives the format.

    Example:
        >>> nf.plot.save(nf.plot.strips(solution), folder / "strips.png")
    """
    with atomic_replacement(path) as draft:
        figure.savefig(draft, dpi=110, bbox_inches="tight")


def _height(view: View) -> float:
    """Of a panel four inches wide, with its labels."""
    sides = np.ptp(with_solids(view, view.limits()), axis=1)
    return 3.0 if len(sides) == 1 else 0.6 + 3.3 * float(np.clip(sides[1] / sides[0], 0.45, 1.1))


def overview(solution: Solution | Fit, *, labels: Sequence[str] = ()) -> Figure:
    """The density over time, the flow's trajectories and SDE paths.

    In three dimensions it shows the two coordinates that change most. Above three it shows the plane of most motion,
    and each axis's label gives its weights.
    With momentum it shows the places, coloured by speed.
    For `Snapshots` it shows the data beside the predicted law, which is coloured by its growth if it has `masses`.
    For a `Fit` it shows the snapshots, the learnt drift, and a forecast one leg ahead.

    Args:
        solution: What to draw.
        labels: The names of the coordinates.

    Returns:
        A figure.

    Example:
        >>> figure = nf.plot.overview(solution, labels=["size"])
    """
    if isinstance(solution, Fit):
        return fit_overview(solution, labels)
    view = view_of(solution, labels)
    if isinstance(solution._task, Snapshots):
        return through_time(view, solution._task)
    figure = Figure(figsize=(12.5, _height(view) + 0.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    panels.density(left, view)
    panels.lines(
        middle, view, view.times, view.positions[:, :100], None if view.speeds is None else view.speeds[:, :100]
    )
    panels.lines(right, view, *view.paths(40), width=0.5)
    first = "Density" if len(view.axes) == 1 else "Population: start, middle, end"
    for axes, title in zip((left, middle, right), (first, "Flow trajectories", "SDE paths"), strict=True):
        panels.scene(axes, view)
        axes.set_title(title)
    panels.time_bar(figure, view)
    panels.legend(figure)
    return figure


def gallery(solutions: Sequence[Solution], *, titles: Sequence[str] = (), columns: int = 3, paths: int = 40) -> Figure:
    """SDE paths for each of several solutions, side by side and on one scale.

    Args:
        solutions: What to draw.
        titles: One for each.
        columns: The panels in a row.
        paths: How many in each panel.

    Returns:
        A figure.

    Example:
        >>> figure = nf.plot.gallery([solution, solution], titles=["one", "the same"])
    """
    views = [view_of(solution) for solution in solutions]
    # One scale of colours must serve all that show speeds.
    speeds = [view.speeds.ravel() for view in views if view.speeds is not None]
    views = [view if view.speeds is None else view._replace(speeds=np.concatenate(speeds)) for view in views]
    columns = min(columns, len(views))
    rows = -(-len(views) // columns)
    figure = Figure(figsize=(4 * columns + 0.5, max(map(_height, views)) * rows + 0.3), layout="constrained")
    for index, view in enumerate(views):
        axes = figure.add_subplot(rows, columns, index + 1)
        panels.lines(axes, view, *view.paths(paths), width=0.5)
        panels.scene(axes, view)
        axes.set_title(titles[index] if titles else "", parse_math=False, fontsize="medium")
    limits = np.array([(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes])
    share_axes = all(view.labels == views[0].labels for view in views)
    for axes in figure.axes:
        axes.set(**{name: (limits[:, i].min(), limits[:, i].max()) for i, name in enumerate(("xlim", "ylim"))})
        if share_axes:
            axes.label_outer()
    panes = [*figure.axes]
    for view in {view.speeds is None: view for view in reversed(views)}.values():
        panels.time_bar(figure, view, panes)
    panels.legend(figure)
    return figure


def _of_first_order(solution: Solution) -> Solution:
    if solution._task.order == 2:
        raise ValueError("the score of agents with momentum has no picture in their places; use overview")
    return solution


def strips(solution: Solution, *, times: int = 5, true_score: Field | None = None) -> Figure:
    """The density and the score of a one-dimensional solution, at equally spaced times.

    Args:
        solution: What to draw.
        times: How many.
        true_score: A reference to draw beside it, as a function of points `(n, 1)` and a time.

    Returns:
        A figure.

    Example:
        >>> figure = nf.plot.strips(solution, times=3)
    """
    view = view_of(_of_first_order(solution))
    if solution._task.initial.dim != 1:
        raise ValueError(
            f"strips are for one dimension, but the solution has {solution._task.initial.dim}; use score_slices"
        )
    figure = Figure(figsize=(2.4 * times, 4), layout="constrained")
    grid = view.grid(400)
    panes = figure.subplots(2, times, sharex=True, sharey="row", squeeze=False)
    for (top, bottom), t in zip(panes.T, np.linspace(view.times[0], view.times[-1], times), strict=True):
        density = np.exp(np.asarray(solution.log_density(grid, t)))
        occupied = np.flatnonzero(density > 1e-3 * density.max())
        shown = slice(occupied[0], occupied[-1] + 1)
        top.plot(grid, density, linewidth=2.5, label="solution")
        bottom.plot(grid[shown], np.asarray(solution.score(grid, t))[shown], linewidth=2.5)
        if true_score is not None:
            score = np.ravel(true_score(grid[:, None], t))
            log_density = np.r_[0, np.cumsum((score[1:] + score[:-1]) / 2 * np.diff(grid))]
            truth = np.exp(log_density - log_density.max())
            top.plot(grid, truth / truth.sum() / (grid[1] - grid[0]), "k--", linewidth=1, label="reference")
            bottom.plot(grid[shown], score[shown], "k--", linewidth=1)
        top.set_title(f"t = {t:.4g}")
        bottom.set_xlabel("x")
    panes[0, 0].set_ylabel("density")
    panes[1, 0].set_ylabel("score")
    figure.legend(*panes[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def score_slices(solution: Solution, *, times: int = 4, true_score: Field | None = None) -> Figure:
    """The density and the score's arrows at equally spaced times, on a plane through the population's mean.

    Args:
        solution: What to draw, in two or more dimensions.
        times: How many.
        true_score: A reference to draw beside it, as a function of points `(n, d)` and a time.

    Returns:
        A figure.

    Example:
        >>> task = nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), [[3.0, 1.0]], gamma=0.5)
        >>> figure = nf.plot.score_slices(nf.solve(task), times=2)
    """
    view = view_of(_of_first_order(solution))
    if len(view.axes) == 1:
        raise ValueError("score_slices need two or more dimensions; use strips")
    limits = view.limits()
    fine, coarse = (np.stack(np.meshgrid(view.grid(n, 0), view.grid(n, 1)), axis=-1).reshape(-1, 2) for n in (100, 15))
    figure = Figure(figsize=(3.2 * times, 0.8 * _height(view) + 0.4), layout="constrained")
    for axes, t in zip(
        figure.subplots(1, times, squeeze=False)[0], np.linspace(view.times[0], view.times[-1], times), strict=True
    ):
        mean = np.asarray(solution.transport(view.starts, t)).mean(0)
        origin = mean - view.project(mean) @ view.axes
        log_density = np.asarray(solution.log_density(origin + fine @ view.axes, t))
        density = np.exp(log_density - log_density.max()).reshape(100, 100)
        axes.imshow(density, extent=tuple(limits.ravel()), origin="lower", cmap="Blues", vmax=1.4)
        kept = coarse[np.asarray(solution.log_density(origin + coarse @ view.axes, t)) > log_density.max() - 5]
        fields = [("solution", solution.score, "#e67e22", 0.012), ("reference", true_score, "black", 0.004)]
        for name, field, colour, width in fields:
            if field is not None:
                arrows = view.project(field(origin + kept @ view.axes, t))
                scale = 9 / view.positions[0].std(0).mean() / np.ptp(limits[0]) * 5
                axes.quiver(
                    *kept.T,
                    *arrows.T,
                    color=colour,
                    width=width,
                    label=name,
                    angles="xy",
                    scale_units="xy",
                    scale=scale,
                )
        panels.scene(axes, view)
        axes.set_title(f"t = {t:.4g}")
        axes.label_outer()
    panels.legend(figure)
    return figure
