"""What lies behind the paths in a plane: obstacles, walls, or a `Problem`'s running cost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import patches
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.transforms import Affine2D

from nfist_jax.base.arrays import Points
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.measures import Gaussian
from nfist_jax.objective.task_side import Agents, joining, outlook_of, total
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.plot.view import View
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.task import Task
from nfist_jax.problems.walled import Walled

MARK, WALL = "#c0392b", "#4d4d4d"
PIXELS = 160


def _ellipse(view: View, law: Gaussian, radius: float, **style: Any) -> patches.Polygon:
    axes = view.axes[:, : law.dim]
    cov = (axes * np.asarray(law.std) ** 2) @ axes.T if law.cov is None else axes @ np.asarray(law.cov) @ axes.T
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return patches.Polygon(axes @ np.asarray(law.mean) + circle @ np.linalg.cholesky(cov).T, **style)


def with_solids(view: View, limits: np.ndarray) -> np.ndarray:
    """The limits, widened to the whole of each solid that is not far larger than the trip."""
    task, reach = view.solution._task, 2.5 * np.ptp(limits, axis=1).max()
    for solid in task.solids() if isinstance(task, Walled) else ():
        both = np.hstack([limits, solid.bounds().T])
        if np.ptp(both, axis=1).max() < reach:
            limits = np.stack([both.min(axis=1), both.max(axis=1)], axis=1)
    return limits


def _obstacles(axes: Axes, view: View, task: Planning) -> None:
    for obstacle in task.gaussians():
        for radius in (0.5, 1.0, 1.5, 2.0):
            axes.add_patch(_ellipse(view, obstacle, radius, facecolor="black", alpha=0.2, linewidth=0))
        if float(task.keep_out) > 0:
            axes.add_patch(
                _ellipse(
                    view,
                    obstacle,
                    float(task.keep_out),
                    fill=False,
                    color=MARK,
                    linestyle="--",
                    linewidth=0.8,
                    label="keep-out zone",
                )
            )


def _solids(axes: Axes, task: Walled) -> None:
    if task.solids():
        axes.fill([], [], color=WALL, label="solid")
    for solid in task.solids():
        if isinstance(solid, Polygon):
            axes.add_patch(patches.Polygon(np.asarray(solid.vertices), color=WALL, linewidth=0.8))
        else:
            (rows, columns), colours = solid.blocked.shape, ListedColormap(["#00000000", WALL])
            placed = Affine2D().scale(float(solid.cell)).rotate(float(solid.yaw)).translate(*np.asarray(solid.origin))
            style: dict[str, Any] = {"transform": placed + axes.transData, "zorder": 0}
            axes.imshow(solid.blocked, colours, vmin=0, vmax=1, origin="lower", extent=(0, columns, 0, rows), **style)
            axes.add_patch(patches.Rectangle((0, 0), columns, rows, fill=False, color=WALL, **style))


@quickly_compiled
def _place_costs(task: Task, some: Points, points: Points) -> jax.Array:
    """What an agent that does not steer pays at each point, halfway through, were nobody else there."""
    t, crowd = task.horizon / 2, Agents(some, jnp.full(len(some), -20.0), some)

    def idling(y: Points) -> Agents:
        agents = Agents(y, jnp.full(len(y), -20.0), y)
        return agents._replace(drifts=task._dynamics().drift(y, task.own_drift(y, outlook_of(agents, None, crowd), t)))

    return jax.vmap(lambda agent: total(joining(task, t, idling(some), some.mean(axis=0))(agent)))(idling(points))


def _running_cost(axes: Axes, view: View, limits: np.ndarray) -> None:
    # A gallery's panels share their limits, which may then be wider than this one's own.
    limits = limits + np.ptp(limits, axis=1, keepdims=True) * [-0.2, 0.2]
    plane = np.stack(np.meshgrid(*(np.linspace(low, high, PIXELS) for low, high in limits)), axis=-1).reshape(-1, 2)
    mean = view.starts.mean(axis=0)
    task = view.solution._task.frozen()._only("drift", "running")
    some = mean + (view.positions[len(view.times) // 2, :4] - view.project(mean)) @ view.axes
    costs = np.asarray(_place_costs(task, some, mean + (plane - view.project(mean)) @ view.axes))
    costs = np.nan_to_num(costs - np.nanmin(costs), posinf=0).reshape(PIXELS, PIXELS)
    if costs.max() > 0:
        axes.fill([], [], color="grey", label="running cost")
        darkest = np.quantile(costs[costs > 1e-3 * costs.max()], 0.6)
        axes.imshow(
            np.minimum(costs, darkest),
            "Greys",
            PowerNorm(0.5, 0, 1.6 * darkest),
            origin="lower",
            extent=tuple(limits.ravel()),
            alpha=0.8,
            zorder=0,
        )


def draw_backdrop(axes: Axes, view: View, limits: np.ndarray) -> None:
    task = view.solution._task
    if isinstance(task, Planning):
        _obstacles(axes, view, task)
    elif isinstance(task, Problem) and (task.running_cost or task.interaction) and task.initial.dim <= 128:
        _running_cost(axes, view, limits)
    if isinstance(task, Walled):
        _solids(axes, task)
