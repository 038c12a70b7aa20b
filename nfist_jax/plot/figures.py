"""The figures that `nf.plot` offers for a solution, and `save`."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from nfist_jax.base.files import atomic_replacement
from nfist_jax.learning.fit import Fit
from nfist_jax.plot import panels
from nfist_jax.plot.backdrop import limits_with_solids
from nfist_jax.plot.fits import fit_overview
from nfist_jax.plot.snapshots import snapshots_overview
from nfist_jax.plot.view import SolutionView, view_of
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.solution.solution import Solution

# A score at points `(n, d)` and a time.
ScoreFunction = Callable[[np.ndarray, float], Any]


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure, replacing any file there whole or not at all.

    Args:
        figure: Any Matplotlib figure.
        path: Its suffix gives the format.

    Examples:
        >>> nf.plot.save(nf.plot.strips(solution), folder / "strips.png")
    """
    with atomic_replacement(path) as draft:
        figure.savefig(draft, dpi=110, bbox_inches="tight")


def _panel_height(view: SolutionView) -> float:
    """Return the height in inches of a panel that is four inches wide, with its labels."""
    sides = np.ptp(limits_with_solids(view, view.limits()), axis=1)
    return 3.0 if len(sides) == 1 else 0.6 + 3.3 * float(np.clip(sides[1] / sides[0], 0.45, 1.1))


def overview(solution: Solution | Fit, *, labels: Sequence[str] = ()) -> Figure:
    """Draw the density over time, the flow's trajectories and SDE paths.

    In three dimensions it shows the two coordinates that change most. Above three it shows the plane of most motion,
    and each axis's label gives its weights.
    With momentum it shows the positions, coloured by speed.
    For `Snapshots` it shows the data beside the predicted law, which is coloured by its growth if it has `masses`.
    For a `Fit` it shows the snapshots, the learnt drift, and a forecast one leg ahead.

    Args:
        solution: What to draw.
        labels: The names of the coordinates.

    Returns:
        A figure.

    Examples:
        >>> figure = nf.plot.overview(solution, labels=["size"])
    """
    if isinstance(solution, Fit):
        return fit_overview(solution, labels)
    view = view_of(solution, labels)
    if isinstance(solution._task, Snapshots):
        return snapshots_overview(view, solution._task)
    figure = Figure(figsize=(12.5, _panel_height(view) + 0.3), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    panels.draw_density(left, view)
    speeds = None if view.speeds is None else view.speeds[:, :100]
    panels.draw_paths(middle, view, view.times, view.positions[:, :100], speeds)
    panels.draw_paths(right, view, *view.sde_paths(40), width=0.5)
    left_title = "Density" if view.dim == 1 else "Population: start, middle, end"
    for axes, title in zip((left, middle, right), (left_title, "Flow trajectories", "SDE paths"), strict=True):
        panels.draw_scene(axes, view)
        axes.set_title(title)
    panels.add_colour_bar(figure, view)
    panels.add_legend(figure)
    return figure


def gallery(solutions: Sequence[Solution], *, titles: Sequence[str] = (), columns: int = 3, paths: int = 40) -> Figure:
    """Draw SDE paths for each of several solutions, side by side and on one scale.

    Args:
        solutions: What to draw.
        titles: A title for each solution.
        columns: The number of panels in a row.
        paths: The number of paths in each panel.

    Returns:
        A figure.

    Examples:
        >>> figure = nf.plot.gallery([solution, solution], titles=["one", "the same"])
    """
    views = [view_of(solution) for solution in solutions]
    # One scale of colours must serve all that show speeds.
    speeds = [view.speeds.ravel() for view in views if view.speeds is not None]
    views = [view if view.speeds is None else view._replace(speeds=np.concatenate(speeds)) for view in views]
    columns = min(columns, len(views))
    rows = math.ceil(len(views) / columns)
    figure = Figure(figsize=(4 * columns + 0.5, max(map(_panel_height, views)) * rows + 0.3), layout="constrained")
    for index, view in enumerate(views):
        axes = figure.add_subplot(rows, columns, index + 1)
        panels.draw_paths(axes, view, *view.sde_paths(paths), width=0.5)
        panels.draw_scene(axes, view)
        axes.set_title(titles[index] if titles else "", parse_math=False, fontsize="medium")
    limits = np.array([(axes.get_xlim(), axes.get_ylim()) for axes in figure.axes])
    have_same_labels = all(view.labels == views[0].labels for view in views)
    for axes in figure.axes:
        axes.set(xlim=(limits[:, 0].min(), limits[:, 0].max()), ylim=(limits[:, 1].min(), limits[:, 1].max()))
        if have_same_labels:
            axes.label_outer()
    all_panels = [*figure.axes]
    # One colour bar serves the views that show times, and one those that show speeds.
    first_of_each_kind = {view.speeds is None: view for view in reversed(views)}
    for view in first_of_each_kind.values():
        panels.add_colour_bar(figure, view, all_panels)
    panels.add_legend(figure)
    return figure


def _require_first_order(solution: Solution) -> None:
    if solution._task.order == 2:
        raise ValueError("the score of agents with momentum has no picture in their positions; use overview")


def strips(solution: Solution, *, times: int = 5, true_score: ScoreFunction | None = None) -> Figure:
    """Draw the density and the score of a one-dimensional solution, at equally spaced times.

    Args:
        solution: What to draw.
        times: The number of times.
        true_score: A reference to draw beside it, as a function of points `(n, 1)` and a time.

    Returns:
        A figure.

    Examples:
        >>> figure = nf.plot.strips(solution, times=3)
    """
    _require_first_order(solution)
    view = view_of(solution)
    if solution._task.initial.dim != 1:
        raise ValueError(
            f"strips are for one dimension, but the solution has {solution._task.initial.dim}; use score_slices"
        )
    figure = Figure(figsize=(2.4 * times, 4), layout="constrained")
    grid = view.grid(400)
    all_panels = figure.subplots(2, times, sharex=True, sharey="row", squeeze=False)
    for (top, bottom), t in zip(all_panels.T, np.linspace(view.times[0], view.times[-1], times), strict=True):
        density = np.exp(np.asarray(solution.log_density(grid, t)))
        occupied = np.flatnonzero(density > 1e-3 * density.max())
        shown = slice(occupied[0], occupied[-1] + 1)
        top.plot(grid, density, linewidth=2.5, label="solution")
        bottom.plot(grid[shown], np.asarray(solution.score(grid, t))[shown], linewidth=2.5)
        if true_score is not None:
            score = np.ravel(true_score(grid[:, None], t))
            # The reference density is the integral of its score, by the trapezoidal rule.
            log_density = np.r_[0, np.cumsum((score[1:] + score[:-1]) / 2 * np.diff(grid))]
            true_density = np.exp(log_density - log_density.max())
            top.plot(
                grid, true_density / true_density.sum() / (grid[1] - grid[0]), "k--", linewidth=1, label="reference"
            )
            bottom.plot(grid[shown], score[shown], "k--", linewidth=1)
        top.set_title(f"t = {t:.4g}")
        bottom.set_xlabel("x")
    all_panels[0, 0].set_ylabel("density")
    all_panels[1, 0].set_ylabel("score")
    figure.legend(*all_panels[0, 0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    return figure


def _plane_grid(view: SolutionView, side: int) -> np.ndarray:
    """Return the `side * side` points of a grid over the view's limits."""
    return np.stack(np.meshgrid(view.grid(side, 0), view.grid(side, 1)), axis=-1).reshape(-1, 2)


def score_slices(solution: Solution, *, times: int = 4, true_score: ScoreFunction | None = None) -> Figure:
    """Draw the density and the score's arrows at equally spaced times, on a plane through the population's mean.

    Args:
        solution: What to draw, in two or more dimensions.
        times: The number of times.
        true_score: A reference to draw beside it, as a function of points `(n, d)` and a time.

    Returns:
        A figure.

    Examples:
        >>> task = nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), [[3.0, 1.0]], gamma=0.5)
        >>> figure = nf.plot.score_slices(nf.solve(task), times=2)
    """
    _require_first_order(solution)
    view = view_of(solution)
    if view.dim == 1:
        raise ValueError("score_slices need two or more dimensions; use strips")
    limits = view.limits()
    pixels, arrow_grid = _plane_grid(view, 100), _plane_grid(view, 15)
    arrow_scale = 9 / view.positions[0].std(0).mean() / np.ptp(limits[0]) * 5
    figure = Figure(figsize=(3.2 * times, 0.8 * _panel_height(view) + 0.4), layout="constrained")
    all_panels = figure.subplots(1, times, squeeze=False)[0]
    for axes, t in zip(all_panels, np.linspace(view.times[0], view.times[-1], times), strict=True):
        mean = np.asarray(solution.transport(view.starts, t)).mean(0)
        origin = mean - view.project(mean) @ view.basis
        log_density = np.asarray(solution.log_density(origin + pixels @ view.basis, t))
        density = np.exp(log_density - log_density.max()).reshape(100, 100)
        axes.imshow(density, extent=tuple(limits.ravel()), origin="lower", cmap="Blues", vmax=1.4)
        grid_log_density = np.asarray(solution.log_density(origin + arrow_grid @ view.basis, t))
        arrow_tails = arrow_grid[grid_log_density > log_density.max() - 5]
        fields = [("solution", solution.score, "#e67e22", 0.012), ("reference", true_score, "black", 0.004)]
        for name, field, colour, width in fields:
            if field is not None:
                arrows = view.project(field(origin + arrow_tails @ view.basis, t))
                axes.quiver(
                    *arrow_tails.T,
                    *arrows.T,
                    color=colour,
                    width=width,
                    label=name,
                    angles="xy",
                    scale_units="xy",
                    scale=arrow_scale,
                )
        panels.draw_scene(axes, view)
        axes.set_title(f"t = {t:.4g}")
        axes.label_outer()
    panels.add_legend(figure)
    return figure
