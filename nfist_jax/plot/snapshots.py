"""The picture of a solution through snapshots: the data beside the predicted law, through time."""

from typing import Any

import jax
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

from nfist_jax.measures import Cloud, Measure
from nfist_jax.plot import panels
from nfist_jax.plot.view import View
from nfist_jax.problems.snapshots import Snapshots

MOST_PANELS = 7
POINTS = 600


def points_of(law: Measure) -> np.ndarray:
    """Some of a cloud's points, or draws of any other law."""
    if isinstance(law, Cloud):
        return np.asarray(law.points)[np.asarray(law.weights) > 0][:POINTS]
    return np.asarray(law.sample(jax.random.key(2), POINTS))


def _growth_scale(view: View, task: Snapshots) -> ScalarMappable | None:
    """Colours for the rates of growth, if the population may grow and is drawn in a plane."""
    if task.masses is None or len(view.axes) == 1:
        return None
    rates = [view.solution.growth(_drawn(view, t), t) for t in task.calendar()[:-1]]
    return ScalarMappable(CenteredNorm(halfrange=max(np.quantile(np.abs(rates), 0.9), 1e-9)), "coolwarm")


def _drawn(view: View, t: float) -> np.ndarray:
    """The view's particles at a time, each as often as it has descendants."""
    points, counts = (
        np.asarray(member(view.starts, t)) for member in (view.solution.transport, view.solution.descendants)
    )
    return points[
        np.searchsorted(np.cumsum(counts, dtype=float), (np.arange(len(counts)) + 0.5) * counts.mean()).clip(
            max=len(counts) - 1
        )
    ]


def _predicted(view: View, t: float, growth: ScalarMappable | None) -> tuple[np.ndarray, Any]:
    points = _drawn(view, t)
    return view.project(points), growth.to_rgba(
        np.asarray(view.solution.growth(points, t))
    ) if growth else view.colours(t)


def through_time(view: View, task: Snapshots) -> Figure:
    """A panel for each of some snapshots and, where there is room, for the times between. The last has the flow."""
    times = task.calendar()
    places = (
        np.arange(0, len(times) - 0.75, 0.5)
        if 2 * len(times) - 1 <= MOST_PANELS
        else np.unique(np.linspace(0, len(times) - 1, MOST_PANELS).round())
    )
    columns = (len(places) + 1) // (2 if len(places) > 3 else 1)
    figure = Figure(figsize=(3.1 * columns + 0.6, 3 * -(-(len(places) + 1) // columns)), layout="constrained")
    *panes, last = (
        figure.add_subplot(-(-(len(places) + 1) // columns), columns, index + 1) for index in range(len(places) + 1)
    )
    growth = _growth_scale(view, task)
    for axes, place in zip(panes, places, strict=True):
        t = float(np.interp(place, np.arange(len(times)), times))
        predicted, colours = _predicted(view, t, growth)
        layers: list[tuple[np.ndarray, str, Any]] = [(predicted, "predicted", colours)]
        if place % 1 == 0:
            data = view.project(points_of(task.measures[int(place)]))
            layers.append((data, "data", "black" if growth else "#c0392b"))
        for points, label, colour in layers:
            if len(view.axes) == 1:
                axes.hist(
                    points[:, 0],
                    view.grid(40).tolist(),
                    density=True,
                    histtype="step" if label == "data" else "stepfilled",
                    color=colour,
                    label=label,
                )
            else:
                axes.scatter(
                    points[:, 0],
                    points[:, 1],
                    s=2 if growth and label == "data" else 7,
                    color=colour,
                    alpha=0.7,
                    linewidths=0,
                    rasterized=True,
                    label=label,
                )
        axes.set_title(f"t = {t:.6g}{'' if place % 1 == 0 else ', no data'}")
    panels.lines(last, view, view.times, view.positions[:, :60])
    last.set_title("Flow trajectories")
    for axes in [*panes, last] if len(view.axes) == 2 else [last]:
        panels.scene(axes, view)
    panes[0].legend(markerscale=3, fontsize="small")
    panels.time_bar(figure, view, [last] if growth else None)
    if growth:
        figure.colorbar(growth, ax=panes, label="rate of growth", shrink=0.7, aspect=25, pad=0.015, location="left")
    return figure
