"""The optimum of a two-dimensional bridge with a potential and an entropy term, on a grid.

Sinkhorn's iteration runs on the Feynman–Kac kernel, which alternates a heat step with `exp(-potential dt / (2 gamma))`.
The entropy term joins the potential as `weight * log p`, by a damped fixed-point iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy
from scipy.stats import multivariate_normal

from nfist_jax.base.arrays import as_float64, with_numpy_semantics
from nfist_jax.measures import Gaussian, Mixture
from nfist_jax.measures.host import host_mixture
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.problems.walled import Walled
from nfist_jax.reference.metrics import Floats

TINY = 1e-300
MOST_SWEEPS = 400


class GridOptimum(NamedTuple):
    """What `grid_optimum` finds.

    Attributes:
        cost: The least cost.
        times: `(m,)`.
        x: The grid's first axis.
        y: Its second.
        density: The law that attains the cost, `(m, len(x), len(y))`.

    Example:
        >>> nf.reference.GridOptimum._fields
        ('cost', 'times', 'x', 'y', 'density')
    """

    cost: float
    times: Floats
    x: Floats
    y: Floats
    density: Floats


def _extent(task: Task, ends: list[Mixture]) -> Floats:
    """The low and the high corner: a map's, or those of the ends and the polygons, with room to go round things."""
    solids = task.solids() if isinstance(task, Walled) else ()
    for solid in solids:
        if isinstance(solid, Occupancy):
            return solid.bounds()
    places = np.vstack([*(end.means for end in ends), *(solid.bounds() for solid in solids)])
    widest = np.sqrt(np.max([end.variances.max(axis=0) for end in ends], axis=0))
    margin = np.maximum(5.5 * widest, 5.0 - np.ptp(places, axis=0) / 2)
    return np.stack([places.min(axis=0) - margin, places.max(axis=0) + margin])


def _is_free(task: Task, points: Floats, spacing: float) -> np.ndarray:
    """Whether each node keeps its clearance. A wall thinner than the grid still takes one row of nodes."""
    import shapely

    is_free, keep_out = np.ones(points.shape[:2], bool), task.barriers()
    if keep_out is None:
        return is_free
    for solid in keep_out.solids:
        if isinstance(solid, Occupancy):
            shapes, (rows, columns) = shapely.polygons(solid.cell_corners()), solid.blocked.shape
            frame = shapely.Polygon(solid.cell_positions([(0, 0), (columns, 0), (columns, rows), (0, rows)]))
            is_free &= shapely.contains_xy(frame, points[..., 0], points[..., 1])
        else:
            shape = shapely.Polygon(as_float64(solid.vertices))
            shapes = [shape.buffer(max(spacing / 2 - shape.area / shape.length, 0))]
        nodes = shapely.points(points.reshape(-1, 2))
        near = shapely.STRtree(shapes).query(nodes, "dwithin", float(keep_out.clearance))[0]
        is_free.flat[near] = False
    return is_free


def _heat(axis: Floats, variance: float, shift: float) -> Floats:
    """The chance of a step from each row's node to each column's."""
    kernel = np.exp(-((axis - axis[:, None] - shift) ** 2) / (2 * variance))
    kernel[kernel < 1e-40] = 0  # Products with denormal numbers are slow.
    return kernel / kernel[len(axis) // 2].sum()


def _diffused(left: Floats, values: Floats, right: Floats) -> Floats:
    """Values so small that their products would be denormal are dropped."""
    return left @ np.where(values > 1e-250, values, 0) @ right


def _mass(law: Mixture, points: Floats, is_free: np.ndarray) -> Floats:
    """What lies in a solid is left out."""
    mass = is_free * sum(
        weight * multivariate_normal(mean, cov).pdf(points)
        for weight, mean, cov in zip(law.weights, law.means, law.covs, strict=True)
    )
    return np.where(mass > 1e-30 * mass.max(), mass / mass.sum(), 0)


def grid_optimum(
    task: Task,
    *,
    potential: Callable[[Floats], Any] | None = None,
    entropy_weight: float | None = None,
    spacing: float = 0.05,
    steps: int = 100,
    tolerance: float = 1e-5,
    bounds: Any = None,
) -> GridOptimum:
    """Solve a task in the plane on a grid, by Sinkhorn's iteration on the Feynman–Kac kernel.

    It ignores `keep_out`. A path dies where a step ends in a solid, so a step must be shorter than the walls are thick.

    Args:
        task: A `Planning`, `Bridge` or `Problem`, between Gaussians or mixtures.
        potential: For a `Problem`, its cost per unit time at points `(n, 2)`.
        entropy_weight: For a `Problem`, the weight of `E[log p]`.
        spacing: Of the grid.
        steps: In time.
        tolerance: The relative change in the cost at which to stop.
        bounds: The grid's low and high corners, `(2, 2)`.

    Returns:
        A `GridOptimum`.

    Example:
        >>> task = nf.Bridge(nf.Gaussian([0, 0], std=0.5), nf.Gaussian([2, 0], std=0.5), gamma=0.5)
        >>> round(nf.reference.grid_optimum(task, spacing=0.2, steps=10).cost, 1)
        2.8
    """
    measures: list[Any] = [task.initial, task.target]
    if (
        not all(isinstance(end, Gaussian | Mixture) and end.dim == 2 for end in measures)
        or task.kl_weight is not None
        or isinstance(task, Snapshots)
        or task.order == 2
    ):
        raise ValueError(
            "the grid reference needs a Gaussian or a Mixture at each end, in two dimensions, and no kl_weight "
            "or momentum"
        )
    ends = [host_mixture(end) for end in measures]
    gamma, dt = float(task.gamma), float(task.horizon) / steps
    if 2 * gamma * dt < 0.6 * spacing**2:
        raise ValueError(
            f"a step diffuses less than spacing={spacing} resolves; lower spacing or steps, or raise gamma"
        )
    weight = float(getattr(task, "entropy_weight", 0.0) if entropy_weight is None else entropy_weight)
    potential = potential or getattr(task, "obstacle_cost", lambda points: np.zeros(len(points)))

    corners = _extent(task, ends) if bounds is None else as_float64(bounds)
    x, y = (np.arange(low + spacing / 2, high, spacing) for low, high in corners.T)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    field = as_float64(with_numpy_semantics(potential)(points.reshape(-1, 2))).reshape(points.shape[:2])
    is_free = _is_free(task, points, spacing)
    field = np.where(is_free, field, np.inf)
    start, end = (_mass(law, points, is_free) for law in ends)
    # The steps drift with the means, which changes the cost by a constant and keeps the factors within float64's range.
    trip = np.tensordot(end - start, points, 2)
    left, right = (_heat(axis, 2 * gamma * dt, way / steps) for axis, way in zip((x, y), trip, strict=True))
    durations = np.r_[dt / 2, np.full(steps - 1, dt), dt / 2][:, None, None]

    crowding, forward, backward = np.zeros((3, steps + 1, *field.shape))
    survival, last, cost = np.exp(-durations * field / (2 * gamma)), np.ones_like(field), np.inf
    for _ in range(MOST_SWEEPS):
        backward[-1] = last
        for i in reversed(range(steps)):
            backward[i] = _diffused(left, survival[i + 1] * backward[i + 1], right.T)
        first = start / (survival[0] * backward[0] + TINY)
        forward[0] = first * survival[0]
        for i in range(steps):
            forward[i + 1] = survival[i + 1] * _diffused(left.T, forward[i], right)
        miss = np.abs(forward[-1] * last - end).sum()
        if np.sum(end[forward[-1] < 1e-230]) + np.sum(start[backward[0] < 1e-230]) > 1e-6:
            raise FloatingPointError("the grid reference underflows, since detours cost over 1,000 gamma")

        # The dual value, whose error is of second order in the miss.
        last = end / (forward[-1] + TINY)
        previous = cost
        cost = 2 * gamma * (xlogy(start, first / (start + TINY) + TINY).sum() + xlogy(end, last + TINY).sum())
        cost += trip @ trip / (2 * dt * steps)
        if weight:
            mass = forward * backward
            log_density = np.log(mass / spacing**2 + 1e-12)
            cost += weight * np.sum(durations * mass * (log_density - crowding))
            crowding += 0.6 * (log_density - crowding)
            survival = np.exp(-durations * (field + weight * crowding) / (2 * gamma))
        if miss < 300 * tolerance and abs(cost - previous) < tolerance * abs(cost):
            return GridOptimum(
                float(cost), as_float64(np.arange(steps + 1) * dt), x, y, forward * backward / spacing**2
            )
    raise FloatingPointError(f"the grid reference did not converge in {MOST_SWEEPS} sweeps")
