"""The flow between groups of points from each snapshot to the next, as an alluvial plot."""

import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Final

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nfist_jax.solution.fates import NO_DESCENDANTS_TEXT
from nfist_jax.solution.solution import Solution

# The width of a snapshot's bar, as a fraction of the distance between bars.
BAR_WIDTH: Final = 0.12
# The space between two groups in a bar, as a fraction of the tallest bar.
GROUP_SPACING: Final = 0.02
# A band that carries less than this fraction of a snapshot is not drawn.
THINNEST_BAND: Final = 2e-3


def _bar_bottoms(heights: np.ndarray, spacing: float) -> np.ndarray:
    """Return where each group starts in a bar that is centred on zero. Empty groups take no space."""
    spaced_heights = heights + spacing * (heights > 0)
    return np.cumsum(spaced_heights) - spaced_heights - spaced_heights.sum() / 2


def alluvial(solution: Solution, points: Sequence[Any], groups: Sequence[Any]) -> Figure:
    """Draw which groups become which. Each snapshot is a bar, as tall as the population's size if that is given.

    Args:
        solution: The solution of a `Snapshots` or a `Bridge`.
        points: For each snapshot, a sample `(n, d)` of it.
        groups: For each snapshot, a label for each of those points.

    Returns:
        A figure. A band has the colour of the group that it leaves.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(200, 1))
        >>> figure = nf.plot.alluvial(doubling, [x, 3 + 2 * x], [x[:, 0] > 0, x[:, 0] > 0])
    """
    times = solution._task.calendar()
    masses = getattr(solution._task, "masses", None)
    if not len(points) == len(groups) == len(times) or list(map(len, points)) != list(map(len, groups)):
        raise ValueError(f"give points and groups for each of the {len(times)} snapshots, and a label for each point")
    labels = [np.asarray(snapshot_groups).astype(str) for snapshot_groups in groups]
    names = np.unique(np.concatenate(labels))
    memberships = [snapshot_labels[:, None] == names for snapshot_labels in labels]
    sizes = np.ones(len(times)) if masses is None else np.asarray(masses) / float(masses[0])
    heights = [size * membership.mean(axis=0) for size, membership in zip(sizes, memberships, strict=True)]
    bottoms = [_bar_bottoms(bar_heights, GROUP_SPACING * sizes.max()) for bar_heights in heights]
    colours = colormaps["tab10" if len(names) <= 10 else "tab20"](np.arange(len(names)) % 20)

    figure = Figure(figsize=(2 * len(times) + 2, 4.5), layout="constrained")
    axes = figure.subplots()
    phases = np.linspace(0, 1, 40)
    smoothstep = phases**2 * (3 - 2 * phases)
    for index, (start, end) in enumerate(pairwise(times)):
        with warnings.catch_warnings():  # The band of a group that dies narrows to nothing, which says as much.
            warnings.filterwarnings("ignore", f".*{NO_DESCENDANTS_TEXT}")
            fates = solution.fates(points[index], points[index + 1], memberships[index + 1], start=start, end=end)
        descendants = np.asarray(solution.descendants(points[index], end, start=start))[:, None]
        # Entry (i, j) is the width of the band from group i to group j, at its left end and at its right end.
        leaving = memberships[index].T @ np.asarray(fates)
        arriving = memberships[index].T @ (descendants * np.asarray(fates))
        leaving *= heights[index][:, None] / (leaving.sum(axis=1, keepdims=True) + 1e-30)
        arriving *= heights[index + 1] / (arriving.sum(axis=0) + 1e-30)
        left_tops = bottoms[index][:, None] + leaving.cumsum(axis=1)
        right_tops = bottoms[index + 1] + arriving.cumsum(axis=0)
        x = index + BAR_WIDTH / 2 + phases * (1 - BAR_WIDTH)
        for pair in map(tuple, np.argwhere(leaving > THINNEST_BAND * sizes[index])):
            top = left_tops[pair] + smoothstep * (right_tops[pair] - left_tops[pair])
            width = leaving[pair] + smoothstep * (arriving[pair] - leaving[pair])
            axes.fill_between(x, top - width, top, color=colours[pair[0]], alpha=0.45, linewidth=0)
    for index, (height, bottom) in enumerate(zip(heights, bottoms, strict=True)):
        axes.bar(index, height, BAR_WIDTH, bottom, color=colours)
    axes.set_xticks(range(len(times)), [f"{time:.10g}" for time in times.round(6)])
    axes.set(
        xlabel="time", yticks=[], ylabel="fraction of the population" if masses is None else "size of the population"
    )
    axes.spines[["top", "right", "left"]].set_visible(False)
    handles = [Patch(color=colour, label=name.replace("$", r"\$")) for name, colour in zip(names, colours, strict=True)]
    figure.legend(handles=handles[::-1], loc="outside right center", frameon=False)
    return figure
