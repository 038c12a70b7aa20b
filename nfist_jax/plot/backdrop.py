"""What lies behind the paths in a plane: obstacles, walls, or a `Problem`'s running cost."""

from typing import Any, Final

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
from nfist_jax.objective.task_side import Agents, marginal_cost_of, outlook_of, sum_costs
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.plot.view import SolutionView
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.task import Task
from nfist_jax.problems.user_problem import Problem
from nfist_jax.problems.with_solids import WithSolids

MARK_COLOUR: Final = "#c0392b"
SOLID_COLOUR: Final = "#4d4d4d"
# The picture of a running cost has this many pixels along each side.
COST_PIXELS: Final = 160
# Agents get this log-density when a cost is drawn, so that they stand for a nearly empty region.
EMPTY_LOG_DENSITY: Final = -20.0


def _ellipse(view: SolutionView, law: Gaussian, radius: float, **style: Any) -> patches.Polygon:
    """Return the outline of a projected Gaussian, at `radius` standard deviations."""
    basis = view.basis[:, : law.dim]
    cov = (basis * np.asarray(law.std) ** 2) @ basis.T if law.cov is None else basis @ np.asarray(law.cov) @ basis.T
    angles = np.linspace(0, 2 * np.pi, 80)
    circle = radius * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return patches.Polygon(basis @ np.asarray(law.mean) + circle @ np.linalg.cholesky(cov).T, **style)


def limits_with_solids(view: SolutionView, limits: np.ndarray) -> np.ndarray:
    """Widen the limits to take in each solid that is not far larger than the population's trip."""
    task = view.solution._task
    longest_side = 2.5 * np.ptp(limits, axis=1).max()
    for solid in task.solids() if isinstance(task, WithSolids) else ():
        corners = np.hstack([limits, solid.bounds().T])
        if np.ptp(corners, axis=1).max() < longest_side:
            limits = np.stack([corners.min(axis=1), corners.max(axis=1)], axis=1)
    return limits


def _draw_obstacles(axes: Axes, view: SolutionView, task: Planning) -> None:
    for obstacle in task.gaussians():
        for radius in (0.5, 1.0, 1.5, 2.0):
            axes.add_patch(_ellipse(view, obstacle, radius, facecolor="black", alpha=0.2, linewidth=0))
        if float(task.keep_out) > 0:
            style = {"fill": False, "color": MARK_COLOUR, "linestyle": "--", "linewidth": 0.8}
            axes.add_patch(_ellipse(view, obstacle, float(task.keep_out), label="keep-out zone", **style))


def _draw_solids(axes: Axes, task: WithSolids) -> None:
    if task.solids():
        axes.fill([], [], color=SOLID_COLOUR, label="solid")
    for solid in task.solids():
        if isinstance(solid, Polygon):
            axes.add_patch(patches.Polygon(np.asarray(solid.vertices), color=SOLID_COLOUR, linewidth=0.8))
        else:
            rows, columns = solid.blocked.shape
            colours = ListedColormap(["#00000000", SOLID_COLOUR])
            origin = np.asarray(solid.origin)
            from_cells = Affine2D().scale(float(solid.cell)).rotate(float(solid.yaw)).translate(*origin)
            style: dict[str, Any] = {"transform": from_cells + axes.transData, "zorder": 0}
            axes.imshow(solid.blocked, colours, vmin=0, vmax=1, origin="lower", extent=(0, columns, 0, rows), **style)
            axes.add_patch(patches.Rectangle((0, 0), columns, rows, fill=False, color=SOLID_COLOUR, **style))


@quickly_compiled
def _idle_costs(task: Task, crowd_points: Points, points: Points) -> jax.Array:
    """Return the marginal cost of an agent with no control at each point, at half the horizon and in empty space."""
    t = task.horizon / 2
    crowd = Agents(crowd_points, jnp.full(len(crowd_points), EMPTY_LOG_DENSITY), crowd_points)

    def idle_agents(y: Points) -> Agents:
        agents = Agents(y, jnp.full(len(y), EMPTY_LOG_DENSITY), y)
        own_drifts = task.own_drift(y, outlook_of(agents, None, crowd), t)
        return agents._replace(drifts=task._dynamics().drift(y, own_drifts))

    def cost(agent: Agents) -> jax.Array:
        return sum_costs(marginal_cost_of(task, t, idle_agents(crowd_points), crowd_points.mean(axis=0))(agent))

    return jax.vmap(cost)(idle_agents(points))


def _draw_running_cost(axes: Axes, view: SolutionView, limits: np.ndarray) -> None:
    # A gallery's panels share their limits, which may then be wider than this one's own.
    limits = limits + np.ptp(limits, axis=1, keepdims=True) * [-0.2, 0.2]
    ticks = [np.linspace(low, high, COST_PIXELS) for low, high in limits]
    pixels = np.stack(np.meshgrid(*ticks), axis=-1).reshape(-1, 2)
    mean = view.starts.mean(axis=0)

    def unproject(points: np.ndarray) -> Any:
        return mean + (points - view.project(mean)) @ view.basis

    task = view.solution._task.frozen()._only("drift", "running")
    crowd_points = unproject(view.positions[len(view.times) // 2, :4])
    costs = np.asarray(_idle_costs(task, crowd_points, unproject(pixels)))
    costs = np.nan_to_num(costs - np.nanmin(costs), posinf=0).reshape(COST_PIXELS, COST_PIXELS)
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


def draw_backdrop(axes: Axes, view: SolutionView, limits: np.ndarray) -> None:
    task = view.solution._task
    if isinstance(task, Planning):
        _draw_obstacles(axes, view, task)
    elif isinstance(task, Problem) and (task.running_cost or task.interaction) and task.initial.dim <= 128:
        _draw_running_cost(axes, view, limits)
    if isinstance(task, WithSolids):
        _draw_solids(axes, task)
