"""All that SDE paths must keep out of, and the form of a filter that keeps them out."""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points, Scalar, norm
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon, distance_to_polygons
from nfist_jax.obstacles.zones import Zones

Solid = Polygon | Occupancy


class KeepOut(NamedTuple):
    """The solids stand on the first two axes, and extend along any others."""

    zones: Zones | None
    solids: tuple[Solid, ...]
    clearance: Scalar

    def in_plane(self) -> "KeepOut":
        """What a raster can show, which leaves out zones that have more axes."""
        return self if self.zones is None or self.zones.centres.shape[1] == 2 else self._replace(zones=None)

    def distance(self, x: Points) -> Float[Array, " n"]:
        """No more than the distance to the nearest solid, and exact close to one. It is not positive inside."""
        x, polygons = x[:, :2], [solid for solid in self.solids if isinstance(solid, Polygon)]
        distances = [solid.distance(x) for solid in self.solids if isinstance(solid, Occupancy)]
        return functools.reduce(jnp.minimum, distances + ([distance_to_polygons(polygons, x)] if polygons else []))

    def room(self, x: Points) -> Float[Array, " n"]:
        """How far each point may move in any direction. It is not positive where no path may be."""
        rooms = [self.distance(x) - self.clearance] if self.solids else []
        return functools.reduce(jnp.minimum, rooms + ([] if self.zones is None else [self.zones.room(x)]))

    def length(self, steps: Points) -> Float[Array, " n"]:
        """The most room that each step can use up."""
        return norm(steps if self.zones else steps[:, :2])

    def contain(self, x: Points) -> Bool[Array, " n"]:
        return self.room(x) <= 0


class PathFilter(Protocol):
    """It keeps a `lag` for each path: how far that has been held back, which starts at zero."""

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        """The lag, and the drift to apply."""

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        """The lag, and the next position."""
