"""A scene: the waypoints that routes join, and the lattice on which the paths between them are sought."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nfist_jax.measures import Mixture
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.routes.cost_probe import CostProbe
from nfist_jax.routes.lattice import Lattice
from nfist_jax.routes.navigation import navigation_towards
from nfist_jax.routes.rasters import connecting_raster, nearest_reachable_nodes, require_connected
from nfist_jax.routes.slowness import confinement_cost, lattice_around, with_slowness


class Waypoints(NamedTuple):
    """The laws at both ends, and the positions of the rewards that may be worth a visit in between.

    With momentum, a trip between two components costs more than their positions explain. The last field holds that
    extra cost for each pair, in the probe's units.
    """

    start: Mixture
    rewards: np.ndarray
    end: Mixture
    extra_costs: np.ndarray | float = 0.0

    @property
    def positions(self) -> np.ndarray:
        """All the waypoints in order: the start's means, the rewards, and the end's means."""
        return np.vstack([self.start.means, self.rewards, self.end.means])

    @property
    def first_reward(self) -> int:
        """The index of the first reward among the `positions`."""
        return len(self.start.weights)

    @property
    def first_end(self) -> int:
        """The index of the end's first mean among the `positions`."""
        return self.first_reward + len(self.rewards)


class Scene(NamedTuple):
    """All that the search needs. The lattice spans the rows of `plane`, and `nodes` are those of the waypoints.

    `confinement` is what keeping off the solids costs at each node, per unit of time.
    """

    probe: CostProbe
    waypoints: Waypoints
    plane: np.ndarray
    lattice: Lattice
    graph: csr_matrix
    nodes: np.ndarray
    confinement: np.ndarray

    @property
    def typical_std(self) -> float:
        """About the std of a component on its way."""
        variances = [law.weights @ law.variances.mean(axis=1) for law in (self.waypoints.start, self.waypoints.end)]
        return np.sqrt(np.mean(variances) + self.probe.gamma * self.probe.horizon / 4)


def solids_of(task: Task) -> KeepOut | None:
    """Return the task's solids in the plane, padded to the usual sizes so that all maps share compiled code."""
    keep_out = task.padded()._walls()
    return None if keep_out is None else keep_out.in_plane()


def _typical_speed(probe: CostProbe, start: Mixture, end: Mixture) -> float:
    """Return the speed of the trip with nothing in its way, which includes that of the spreading."""
    squares = np.sum((start.means[:, None] - end.means) ** 2, axis=-1)
    squared_length = max(start.weights @ squares.min(axis=1), end.weights @ squares.min(axis=0))
    variance = sum(law.weights @ law.variances.max(axis=1) for law in (start, end)) + 2 * probe.gamma * probe.horizon
    return float(np.sqrt(squared_length + variance) / probe.horizon)


def _raster_among_solids(
    task: Task, padded: KeepOut, waypoints: Waypoints, origin: np.ndarray
) -> tuple[Waypoints, Lattice, np.ndarray]:
    """Return the waypoints, a raster that joins them, and their nodes in it.

    A reward or a free end that lies in a solid, or is cut off, is moved to the nearest position that can be reached.
    """
    keep_out, positions = task.barriers(), waypoints.positions
    assert keep_out is not None
    is_fixed = np.arange(len(positions)) < waypoints.first_reward
    is_fixed[waypoints.first_end :] = task.target is not None
    margin = 5 * np.sqrt(max(law.variances[:, :2].max() for law in (waypoints.start, waypoints.end)))
    lattice, nodes = connecting_raster(keep_out, padded, positions[:, :2], margin, is_fixed)
    if task.target is not None:
        names = np.where(np.arange(len(positions)) < waypoints.first_end, "initial", "target")
        require_connected(lattice, padded, nodes[is_fixed], positions[is_fixed, :2], names[is_fixed], origin[:2])

    reachable = nearest_reachable_nodes(lattice, nodes, nodes[is_fixed])
    is_moved = reachable != nodes
    positions[is_moved, :2] = lattice.points(reachable[is_moved])
    _, reward_positions, end_means = np.split(positions, [waypoints.first_reward, waypoints.first_end])
    return waypoints._replace(rewards=reward_positions, end=waypoints.end._replace(means=end_means)), lattice, reachable


def scene_of(probe: CostProbe, waypoints: Waypoints, plane: np.ndarray, origin: np.ndarray) -> Scene:
    """Build a scene over the rows of `plane`. Errors add `origin` to the task's local coordinates."""
    speed, solids = _typical_speed(probe, waypoints.start, waypoints.end), solids_of(probe.task)
    if solids is None:
        largest_std = np.sqrt(max(law.variances.max() for law in (waypoints.start, waypoints.end)))
        in_plane = waypoints.positions @ plane.T
        lattice = lattice_around(in_plane, largest_std)
        nodes, confinement = lattice.nodes(in_plane), 0 * lattice.slowness
    else:
        waypoints, lattice, nodes = _raster_among_solids(probe.task, solids, waypoints, origin)
        confinement = confinement_cost(lattice, probe.gamma, speed)
    lattice = with_slowness(lattice, probe, waypoints.positions.mean(axis=0), plane, speed, confinement)
    return Scene(probe, waypoints, plane, lattice, lattice.graph(), nodes, confinement.ravel())


def scene_navigation(scene: Scene, ends: np.ndarray | slice = slice(None)) -> NavigationField | None:
    """Return the field that guides paths to the nearest of these components of the end, if the scene has solids."""
    if scene.lattice.room is None:
        return None
    return navigation_towards(scene.lattice, scene.graph, scene.nodes[scene.waypoints.first_end :][ends])
