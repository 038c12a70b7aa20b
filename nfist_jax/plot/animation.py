"""A moving picture of the population."""

import os
from collections.abc import Sequence

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from nfist_jax.base.files import atomic_replacement
from nfist_jax.plot import panels
from nfist_jax.plot.view import view_of
from nfist_jax.solution.members import Solution

PATHS = 400
FRAMES = 41


def animate(solution: Solution, path: str | os.PathLike[str], *, labels: Sequence[str] = ()) -> None:
    """Write a GIF of agents that follow the SDE.

    Args:
        solution: What to draw.
        path: The file.
        labels: The names of the coordinates.

    Example:
        >>> nf.plot.animate(solution, folder / "agents.gif")
    """
    view = view_of(solution, labels)
    times, positions, speeds = view.paths(PATHS)
    if len(view.axes) == 1:
        positions = np.stack(np.broadcast_arrays(times[:, None], positions[..., 0]), axis=-1)
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    panels.scene(axes, view)
    dots, writer = axes.scatter([], [], s=6, linewidths=0, zorder=3), PillowWriter(fps=15)
    with atomic_replacement(path) as draft, writer.saving(figure, draft, dpi=90):
        for index in np.linspace(0, len(times) - 1, FRAMES).astype(int):
            colours = view.colours(0.15 * times[0] + 0.85 * times[index], None if speeds is None else speeds[index])
            dots.set(offsets=positions[index], color=colours)
            axes.set_title(f"t = {times[index]:.5g}")
            writer.grab_frame()
