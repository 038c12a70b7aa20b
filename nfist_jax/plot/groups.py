"""The flow between groups of points from each snapshot to the next, as an alluvial plot."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nfist_jax.solution.lineage import DEAD_END
from nfist_jax.solution.members import Solution

BAR_WIDTH, GAP = 0.12, 0.02
# A band that carries less than this share of a snapshot is not drawn.
THINNEST = 2e-3


def alluvial(solution: Solution, points: Sequence[Any], groups: Sequence[Any]) -> Figure:
    """Which groups become which. Each snapshot is a bar, whose height is the population's size if that is given.

    Args:
        solution: That of a `Snapshots` or a `Bridge`.
        points: For each snapshot, a sample `(n, d)` of it.
        groups: For each snapshot, a label for each of those points.

    Returns:
        A figure. A band has the colour of the group that it leaves.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(200, 1))
        >>> figure = nf.plot.alluvial(doubling, [x, 3 + 2 * x], [x[:, 0] > 0, x[:, 0] > 0])
    """
    times, masses = solution._task.calendar(), getattr(solution._task, "masses", None)
    if not len(points) == len(groups) == len(times) or list(map(len, points)) != list(map(len, groups)):
        raise ValueError(f"give points and groups for each of the {len(times)} snapshots, and a label for each point")
    labels = [np.asarray(each).astype(str) for each in groups]
    names = np.unique(np.concatenate(labels))
    members = [each[:, None] == names for each in labels]
    sizes = np.ones(len(times)) if masses is None else np.asarray(masses) / float(masses[0])
    heights = [size * each.mean(axis=0) for size, each in zip(sizes, members, strict=True)]
    floors = [
        np.cumsum(spaced := each + GAP * sizes.max() * (each > 0)) - spaced - spaced.sum() / 2 for each in heights
    ]
    colours = colormaps["tab10" if len(names) <= 10 else "tab20"](np.arange(len(names)) % 20)

    figure = Figure(figsize=(2 * len(times) + 2, 4.5), layout="constrained")
    axes, u = figure.subplots(), np.linspace(0, 1, 40)
    for index, (start, end) in enumerate(pairwise(times)):
        with warnings.catch_warnings():  # The band of a group that dies narrows to nothing, which says as much.
            warnings.filterwarnings("ignore", f".*{DEAD_END}")
            fates = solution.fates(points[index], points[index + 1], members[index + 1], start=start, end=end)
        offspring = np.asarray(solution.descendants(points[index], end, start=start))[:, None]
        leaving, arriving = (members[index].T @ (weights * np.asarray(fates)) for weights in (1, offspring))
        leaving *= heights[index][:, None] / (leaving.sum(axis=1, keepdims=True) + 1e-30)
        arriving *= heights[index + 1] / (arriving.sum(axis=0) + 1e-30)
        tops = floors[index][:, None] + leaving.cumsum(axis=1), floors[index + 1] + arriving.cumsum(axis=0)
        x, ease = index + BAR_WIDTH / 2 + u * (1 - BAR_WIDTH), u**2 * (3 - 2 * u)
        for pair in map(tuple, np.argwhere(leaving > THINNEST * sizes[index])):
            top, width = (left[pair] + ease * (right[pair] - left[pair]) for left, right in (tops, (leaving, arriving)))
            axes.fill_between(x, top - width, top, color=colours[pair[0]], alpha=0.45, linewidth=0)
    for index, (height, floor) in enumerate(zip(heights, floors, strict=True)):
        axes.bar(index, height, BAR_WIDTH, floor, color=colours)
    axes.set_xticks(range(len(times)), [f"{time:.10g}" for time in times.round(6)])
    axes.set(xlabel="time", yticks=[], ylabel="share of the population" if masses is None else "size of the population")
    axes.spines[["top", "right", "left"]].set_visible(False)
    handles = [Patch(color=colour, label=name.replace("$", r"\$")) for name, colour in zip(names, colours, strict=True)]
    figure.legend(handles=handles[::-1], loc="outside right center", frameon=False)
    return figure
