"""The picture of a solution through snapshots: the data beside the predicted law, through time."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from nfist_jax.measures import Cloud
from nfist_jax.plot import panels
from nfist_jax.plot.view import View
from nfist_jax.problems.snapshots import Snapshots

MOST_PANELS = 7
POINTS = 600


def _data(view: View, task: Snapshots, index: int) -> np.ndarray:
    law = task.measures[index]
    points = (
        np.asarray(law.points)[np.asarray(law.weights) > 0]
        if isinstance(law, Cloud)
        else law.sample(jax.random.key(2), POINTS)
    )
    return view.project(points[:POINTS])


def through_time(view: View, task: Snapshots) -> Figure:
    """A panel for each of some snapshots and, where there is room, for the times between. The last has the flow."""
    times = np.asarray(task.times, float)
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
    for axes, place in zip(panes, places, strict=True):
        t = float(np.interp(place, np.arange(len(times)), times))
        predicted = view.project(view.solution.transport(view.starts, t))
        layers: list[tuple[np.ndarray, str, Any]] = [
            (predicted, "predicted", view.colours(t)),
            *([(_data(view, task, int(place)), "data", "#c0392b")] if place % 1 == 0 else []),
        ]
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
                    points[:, 0], points[:, 1], s=5, color=colour, alpha=0.7, linewidths=0, rasterized=True, label=label
                )
        axes.set_title(f"t = {t:.6g}{'' if place % 1 == 0 else ', no data'}")
    panels.lines(last, view, view.times, view.positions[:, :60])
    last.set_title("Flow trajectories")
    for axes in [*panes, last] if len(view.axes) == 2 else [last]:
        panels.scene(axes, view)
    panes[0].legend(markerscale=3, fontsize="small")
    return figure
