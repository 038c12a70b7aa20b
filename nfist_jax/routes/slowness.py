"""A task's running cost as the slowness of a lattice, by the Maupertuis–Jacobi principle.

An agent pays a(x) |v|^2 / 2 + c(x) . v + U(x) per unit of time, for the velocity v. If it has the energy s^2 / 2 of a
trip at the speed s with nothing in its way, its best path is the shortest under the linear cost c and the slowness

    n(x) = sqrt(a(x) (s^2 + 2 U(x))).

U is measured from the least running cost at any position and velocity. Among solids it includes a confinement cost.
"""

from typing import Any

import numpy as np

from nfist_jax.objective.control_costs import has_one_curvature
from nfist_jax.routes.cost_probe import CostProbe, ProbedCosts
from nfist_jax.routes.lattice import Lattice

# The nodes along a side, for one, two and three axes. With about 10^5 nodes at most, a search is quick, but a feature
# that is narrower than their spacing may be missed. A finer raster has its costs probed at about as many.
LATTICE_SIDES = (512, 224, 48)
# A cost that changes with time is searched at its mean over these phases. Each takes a pass over the lattice, and a
# few suffice because every route is timed afterwards.
AVERAGED_PHASES = (0.25, 0.5, 0.75)


def time_averaged_costs(probe: CostProbe, points: np.ndarray, velocities: Any = 0.0) -> ProbedCosts:
    """Return the running cost and its gradients, as their means over a few phases."""
    by_phase = (probe.running_cost(points, phase, velocities) for phase in AVERAGED_PHASES)
    return ProbedCosts(*(np.mean(each, axis=0) for each in zip(*by_phase, strict=True)))


def _relative_curvatures(
    probe: CostProbe, points: np.ndarray, velocity: np.ndarray, at_rest: ProbedCosts
) -> np.ndarray:
    """Return what moving at this velocity costs at each point, relative to the median."""
    if has_one_curvature(probe.task):
        return np.ones(len(points))
    moving_costs = time_averaged_costs(probe, points, velocity).costs
    control_costs = moving_costs - at_rest.costs - at_rest.velocity_gradients @ velocity
    return np.nan_to_num(control_costs / (np.nanmedian(control_costs) + 1e-300), nan=1).clip(0.01, 1e4).round(2)


def lattice_around(waypoints: np.ndarray, largest_std: float) -> Lattice:
    """Return a lattice of unit slowness that reaches well beyond the waypoints, to leave room for detours."""
    low, high, dim = waypoints.min(axis=0), waypoints.max(axis=0), waypoints.shape[1]
    half_side = (high - low).max() * (1.25 if dim < 3 else 0.7) + 4 * largest_std
    count = LATTICE_SIDES[dim - 1]
    return Lattice((low + high) / 2 - half_side, 2 * half_side / (count - 1), np.ones((count,) * dim))


def confinement_cost(lattice: Lattice, gamma: float, speed: float) -> np.ndarray:
    """Return each node's cost per unit of time of keeping noisy agents within its room: `(pi gamma / room)^2 / 2`."""
    assert lattice.room is not None
    # Even without noise a route should leave a little room, for the population's own width.
    control = (np.pi * gamma + 0.5 * speed * lattice.spacing) / np.maximum(lattice.room, lattice.spacing / 4)
    return (control**2 / 2).astype(np.float32)


def with_slowness(
    lattice: Lattice, probe: CostProbe, centre: np.ndarray, plane: np.ndarray, speed: float, confinement: np.ndarray
) -> Lattice:
    """Set the slowness and the linear cost of a lattice that spans the rows of `plane`, through the point `centre`."""
    shape, dim = lattice.slowness.shape, len(plane)
    stride = max(max(shape) // LATTICE_SIDES[dim - 1], 1)
    probed_nodes = np.arange(lattice.slowness.size).reshape(shape)[(slice(None, None, stride),) * dim]
    points = centre + (lattice.points(probed_nodes.ravel()) - centre @ plane.T) @ plane

    at_rest = time_averaged_costs(probe, points)
    diagonal_velocity = speed * plane.sum(axis=0) / dim**0.5
    curvatures = _relative_curvatures(probe, points, diagonal_velocity, at_rest).astype(np.float32)
    linear_costs = np.nan_to_num(at_rest.velocity_gradients @ plane.T, posinf=0, neginf=0)
    costs = np.nan_to_num(at_rest.costs, nan=1e30)
    least_cost = np.min(costs - np.sum(linear_costs**2, axis=1) / 2)
    potential = np.clip(costs - least_cost, 0, 1e4 * speed**2).astype(np.float32)

    def at_every_node(values: np.ndarray) -> np.ndarray:
        index = np.ix_(*(np.arange(side) // stride for side in shape))
        return values.reshape(*probed_nodes.shape, *values.shape[1:])[index]

    squared_slowness = at_every_node(curvatures) * (speed**2 + 2 * (at_every_node(potential) + confinement))
    return lattice._replace(
        slowness=np.sqrt(squared_slowness, dtype=np.float32),
        linear_cost=at_every_node(linear_costs) if linear_costs.any() else None,
    )
