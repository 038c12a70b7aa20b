"""The optimum of a two-dimensional bridge with a potential and an entropy term, by Sinkhorn's iteration on a grid.

    minimise  E[ integral of |v|^2 / 2 + U(X) + w log p(X, t) dt ],  dX = v dt + sqrt(2 gamma) dW

with the law `p` given at both ends. `U` is the potential, infinite in solids, and `w` the weight of the entropy term.
For `w = 0` the optimal law is a product `p = forward * backward`, of solutions to the Schrödinger system

    d forward/dt = gamma Laplacian(forward) - U forward / (2 gamma)
    -d backward/dt = gamma Laplacian(backward) - U backward / (2 gamma)

Each is stepped by the Feynman–Kac formula, which alternates a heat step with the survival `exp(-U dt / (2 gamma))`. A
sweep of Sinkhorn's iteration rescales `forward` at the start and `backward` at the end, to match the two laws. The
entropy term joins the potential as `w log p`, by a damped fixed-point iteration.
"""

from collections.abc import Callable
from typing import Any, Final, NamedTuple

import numpy as np
from scipy.special import xlogy
from scipy.stats import multivariate_normal

from nfist_jax.base.arrays import as_float64, with_numpy_semantics
from nfist_jax.measures import Gaussian, Mixture
from nfist_jax.measures.host import host_mixture
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.problems.with_solids import WithSolids
from nfist_jax.reference.metrics import Floats

# It is added before a division or a logarithm, and lies just above the smallest normal float64.
GRID_FLOOR: Final = 1e-300
# The sweeps of Sinkhorn's iteration after which it gives up. Fewer would refuse tasks that converge slowly, and more
# only delay the error for those that never do.
MOST_GRID_SWEEPS = 400
# The fraction of the way to the new log-density that the entropy term moves in a sweep. The population avoids where it
# was dense, so whole steps can oscillate, and short ones need many sweeps.
ENTROPY_RELAXATION = 0.6


class GridOptimum(NamedTuple):
    """The optimal cost and law that `grid_optimum` finds.

    Attributes:
        cost: The least cost.
        times: The times of the steps, `(m,)`.
        x: The grid's first axis.
        y: The grid's second axis.
        density: The law that attains the cost, `(m, len(x), len(y))`.

    Examples:
        >>> nf.reference.GridOptimum._fields
        ('cost', 'times', 'x', 'y', 'density')
    """

    cost: float
    times: Floats
    x: Floats
    y: Floats
    density: Floats


def _grid_bounds(task: Task, ends: list[Mixture]) -> Floats:
    """Return the low and high corners: a map's, or those of the ends and polygons with room to go round them."""
    solids = task.solids() if isinstance(task, WithSolids) else ()
    for solid in solids:
        if isinstance(solid, Occupancy):
            return solid.bounds()
    positions = np.vstack([*(end.means for end in ends), *(solid.bounds() for solid in solids)])
    largest_stds = np.sqrt(np.max([end.variances.max(axis=0) for end in ends], axis=0))
    margin = np.maximum(5.5 * largest_stds, 5.0 - np.ptp(positions, axis=0) / 2)
    return np.stack([positions.min(axis=0) - margin, positions.max(axis=0) + margin])


def _free_nodes(task: Task, points: Floats, spacing: float) -> np.ndarray:
    """Return whether each node keeps its clearance. A wall thinner than the grid still blocks one row of nodes."""
    import shapely

    is_free = np.ones(points.shape[:2], bool)
    keep_out = task.barriers()
    if keep_out is None:
        return is_free
    for solid in keep_out.solids:
        if isinstance(solid, Occupancy):
            shapes = shapely.polygons(solid.cell_corners())
            rows, columns = solid.blocked.shape
            map_outline = shapely.Polygon(solid.cell_positions([(0, 0), (columns, 0), (columns, rows), (0, rows)]))
            is_free &= shapely.contains_xy(map_outline, points[..., 0], points[..., 1])
        else:
            shape = shapely.Polygon(as_float64(solid.vertices))
            half_thickness = shape.area / shape.length
            shapes = [shape.buffer(max(spacing / 2 - half_thickness, 0))]
        nodes = shapely.points(points.reshape(-1, 2))
        blocked_nodes = shapely.STRtree(shapes).query(nodes, "dwithin", float(keep_out.clearance))[0]
        is_free.flat[blocked_nodes] = False
    return is_free


def _heat_step_matrix(axis: Floats, variance: float, shift: float) -> Floats:
    """Return the probability of a step along one axis, from each row's node to each column's."""
    transition = np.exp(-((axis - axis[:, None] - shift) ** 2) / (2 * variance))
    transition[transition < 1e-40] = 0  # Products with denormal numbers are slow.
    return transition / transition[len(axis) // 2].sum()


def _diffuse(x_step: Floats, values: Floats, y_step: Floats) -> Floats:
    """Take a heat step along both axes. Values so small that their products would be denormal are dropped."""
    return x_step @ np.where(values > 1e-250, values, 0) @ y_step


def _node_masses(law: Mixture, points: Floats, is_free: np.ndarray) -> Floats:
    """Return the law's mass at each node. What lies in a solid is left out, and the rest sums to 1."""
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
        spacing: The distance between the grid's nodes.
        steps: The number of steps in time.
        tolerance: The relative change in the cost at which to stop.
        bounds: The grid's low and high corners, `(2, 2)`.

    Returns:
        A `GridOptimum`.

    Examples:
        >>> task = nf.Bridge(nf.Gaussian([0, 0], std=0.5), nf.Gaussian([2, 0], std=0.5), gamma=0.5)
        >>> round(nf.reference.grid_optimum(task, spacing=0.2, steps=10).cost, 1)
        2.8
    """
    measures: list[Any] = [task.initial, task.target]
    has_planar_ends = all(isinstance(end, Gaussian | Mixture) and end.dim == 2 for end in measures)
    if not has_planar_ends or task.kl_weight is not None or isinstance(task, Snapshots) or task.order == 2:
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

    corners = _grid_bounds(task, ends) if bounds is None else as_float64(bounds)
    x, y = (np.arange(low + spacing / 2, high, spacing) for low, high in corners.T)
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    node_potential = as_float64(with_numpy_semantics(potential)(points.reshape(-1, 2))).reshape(points.shape[:2])
    is_free = _free_nodes(task, points, spacing)
    node_potential = np.where(is_free, node_potential, np.inf)
    start_mass, end_mass = (_node_masses(law, points, is_free) for law in ends)
    # The steps drift with the means, which changes the cost by a constant and keeps the factors within float64's range.
    displacement = np.tensordot(end_mass - start_mass, points, 2)
    x_step = _heat_step_matrix(x, 2 * gamma * dt, displacement[0] / steps)
    y_step = _heat_step_matrix(y, 2 * gamma * dt, displacement[1] / steps)
    # The trapezoidal rule in time.
    durations = np.r_[dt / 2, np.full(steps - 1, dt), dt / 2][:, None, None]

    lagged_log_density, forward, backward = np.zeros((3, steps + 1, *node_potential.shape))
    survival = np.exp(-durations * node_potential / (2 * gamma))
    end_scaling = np.ones_like(node_potential)
    cost = np.inf
    for _ in range(MOST_GRID_SWEEPS):
        backward[-1] = end_scaling
        for i in reversed(range(steps)):
            backward[i] = _diffuse(x_step, survival[i + 1] * backward[i + 1], y_step.T)
        start_scaling = start_mass / (survival[0] * backward[0] + GRID_FLOOR)
        forward[0] = start_scaling * survival[0]
        for i in range(steps):
            forward[i + 1] = survival[i + 1] * _diffuse(x_step.T, forward[i], y_step)
        marginal_error = np.abs(forward[-1] * end_scaling - end_mass).sum()
        unreached_mass = np.sum(end_mass[forward[-1] < 1e-230]) + np.sum(start_mass[backward[0] < 1e-230])
        if unreached_mass > 1e-6:
            raise FloatingPointError("the grid reference underflows, since detours cost over 1,000 gamma")

        end_scaling = end_mass / (forward[-1] + GRID_FLOOR)
        previous_cost = cost
        # The cost is the dual value, whose error is of second order in the marginal's.
        start_term = xlogy(start_mass, start_scaling / (start_mass + GRID_FLOOR) + GRID_FLOOR).sum()
        end_term = xlogy(end_mass, end_scaling + GRID_FLOOR).sum()
        cost = 2 * gamma * (start_term + end_term)
        cost += displacement @ displacement / (2 * dt * steps)
        if weight:
            mass = forward * backward
            log_density = np.log(mass / spacing**2 + 1e-12)
            cost += weight * np.sum(durations * mass * (log_density - lagged_log_density))
            lagged_log_density += ENTROPY_RELAXATION * (log_density - lagged_log_density)
            survival = np.exp(-durations * (node_potential + weight * lagged_log_density) / (2 * gamma))
        if marginal_error < 300 * tolerance and abs(cost - previous_cost) < tolerance * abs(cost):
            times = as_float64(np.arange(steps + 1) * dt)
            return GridOptimum(float(cost), times, x, y, forward * backward / spacing**2)
    raise FloatingPointError(f"the grid reference did not converge in {MOST_GRID_SWEEPS} sweeps")
