"""A moving picture of the population."""

import os
from collections.abc import Sequence
from typing import Final

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from nfist_jax.base.files import atomic_replacement
from nfist_jax.plot import panels
from nfist_jax.plot.view import view_of
from nfist_jax.solution.solution import Solution

ANIMATED_AGENTS: Final = 400
ANIMATION_FRAMES: Final = 41


def animate(solution: Solution, path: str | os.PathLike[str], *, labels: Sequence[str] = ()) -> None:
    """Write a GIF of agents that follow the SDE.

    Args:
        solution: What to draw.
        path: The file to write.
        labels: The names of the coordinates.

    Examples:
        >>> nf.plot.animate(solution, folder / "agents.gif")
    """
    view = view_of(solution, labels)
    times, positions, speeds = view.sde_paths(ANIMATED_AGENTS)
    positions = panels.panel_coordinates(times, positions)
    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    panels.draw_scene(axes, view)
    dots = axes.scatter([], [], s=6, linewidths=0, zorder=3)
    writer = PillowWriter(fps=15)
    with atomic_replacement(path) as draft, writer.saving(figure, draft, dpi=90):
        for index in np.linspace(0, len(times) - 1, ANIMATION_FRAMES).astype(int):
            colours = view.colours(0.15 * times[0] + 0.85 * times[index], None if speeds is None else speeds[index])
            dots.set(offsets=positions[index], color=colours)
            axes.set_title(f"t = {times[index]:.5g}")
            writer.grab_frame()
