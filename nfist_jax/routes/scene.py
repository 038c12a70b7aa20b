"""A scene: the places that routes join, and the lattice on which the ways between them are sought."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from nfist_jax.measures import Mixture
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.routes import rasters
from nfist_jax.routes.lattice import Lattice
from nfist_jax.routes.survey import Survey
from nfist_jax.routes.terrain import lattice_around, with_terrain


class Places(NamedTuple):
    """The laws at both ends, and the rewards that may be worth a visit in between.

    `surcharges` are what a trip between each two components costs beyond that of its places, for a unit of curvature.
    """

    start: Mixture
    rewards: np.ndarray
    end: Mixture
    surcharges: np.ndarray | float = 0.0

    @property
    def stops(self) -> np.ndarray:
        return np.vstack([self.start.means, self.rewards, self.end.means])

    @property
    def first_end(self) -> int:
        """Among the `stops`."""
        return len(self.start.weights) + len(self.rewards)


class Scene(NamedTuple):
    """The lattice spans the rows of `plane`. `nodes` are those of the stops.

    `tolls` are what keeping off the solids costs at each node, for each unit of time.
    """

    survey: Survey
    places: Places
    plane: np.ndarray
    lattice: Lattice
    graph: csr_matrix
    nodes: np.ndarray
    tolls: np.ndarray

    @property
    def width(self) -> float:
        """About that of a swarm on its way."""
        variances = [law.weights @ law.variances.mean(axis=1) for law in (self.places.start, self.places.end)]
        return np.sqrt(np.mean(variances) + self.survey.gamma * self.survey.horizon / 4)


def solids_of(task: Task) -> KeepOut | None:
    """In the plane, and at the usual sizes, so that the search compiles once for all maps."""
    walls = task.padded()._walls()
    return walls and walls.in_plane()


def _speed(survey: Survey, laws: Sequence[Mixture]) -> float:
    """Of the bare trip, or of the spreading if that is more."""
    apart = np.sum((laws[0].means[:, None] - laws[1].means) ** 2, axis=-1)
    squares = max(laws[0].weights @ apart.min(axis=1), laws[1].weights @ apart.min(axis=0))
    spreads = sum(law.weights @ law.variances.max(axis=1) for law in laws) + 2 * survey.gamma * survey.horizon
    return float(np.sqrt(squares + spreads) / survey.horizon)


def _among_solids(task: Task, places: Places, origin: np.ndarray) -> tuple[Places, Lattice, np.ndarray]:
    """A reward or a free end that lies in a solid, or is cut off, is moved to the nearest place that can be reached."""
    start, end, stops, padded = places.start, places.end, places.stops, solids_of(task)
    is_fixed = np.arange(len(stops)) < len(start.weights)
    is_fixed[places.first_end :] = task.target is not None
    names = np.where(np.arange(len(stops)) < places.first_end, "initial", "target")
    reach = 5 * np.sqrt(max(law.variances[:, :2].max() for law in (start, end)))
    assert padded is not None
    lattice, nodes = rasters.joined_raster(task.barriers(), padded, stops[:, :2], reach, is_fixed)
    if task.target is not None:
        rasters.require_joined(lattice, padded, nodes[is_fixed], stops[is_fixed, :2], names[is_fixed], origin[:2])
    reachable = rasters.within_reach(lattice, nodes, nodes[is_fixed])
    stops[reachable != nodes, :2] = lattice.points(reachable[reachable != nodes])
    rewards, ends = np.split(stops, [len(start.weights), places.first_end])[1:]
    return places._replace(rewards=rewards, end=end._replace(means=ends)), lattice, reachable


def scene_of(survey: Survey, places: Places, plane: np.ndarray, origin: np.ndarray) -> Scene:
    """`origin` is where the task's own frame lies, for messages."""
    speed = _speed(survey, (places.start, places.end))
    if solids_of(survey.task):
        places, lattice, nodes = _among_solids(survey.task, places, origin)
        tolls = rasters.confinement(lattice, survey.gamma, speed)
    else:
        widest = np.sqrt(max(law.variances.max() for law in (places.start, places.end)))
        lattice = lattice_around(places.stops @ plane.T, widest)
        nodes, tolls = lattice.nodes(places.stops @ plane.T), 0 * lattice.slowness
    lattice = with_terrain(lattice, survey, places.stops.mean(axis=0), plane, speed, tolls)
    return Scene(survey, places, plane, lattice, lattice.graph(), nodes, tolls.ravel())


def homing_of(scene: Scene, ends: np.ndarray | slice = slice(None)) -> NavigationField | None:
    """The way to the nearest of these `ends` for paths, if the scene has solids."""
    goals = scene.nodes[scene.places.first_end :][ends]
    return None if scene.lattice.room is None else rasters.homing_for(scene.lattice, scene.graph, goals)
