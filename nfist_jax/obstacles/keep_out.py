"""All that SDE paths must keep out of, and the interface of a safety filter that keeps them out.

The *room* at a point is a lower bound on its signed distance from the forbidden set:

    room(x) = min(distance to the solids - clearance, distance to the zones).
"""

import functools
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfist_jax.base.arrays import Points, Scalar, safe_norm
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon, distance_to_polygons
from nfist_jax.obstacles.zones import Zones

Solid = Polygon | Occupancy


class KeepOut(NamedTuple):
    """Gaussian zones and solids. The solids stand on the first two axes, and extend along any others."""

    zones: Zones | None
    solids: tuple[Solid, ...]
    clearance: Scalar

    def in_plane(self) -> "KeepOut":
        """Return what a raster can show, which leaves out zones that have more than two axes."""
        return self if self.zones is None or self.zones.centres.shape[1] == 2 else self._replace(zones=None)

    def distance(self, x: Points) -> Float[Array, " n"]:
        """Return a lower bound on the distance to the nearest solid. It is exact near one, and not positive inside."""
        x = x[:, :2]
        distances = [solid.distance(x) for solid in self.solids if isinstance(solid, Occupancy)]
        if polygons := [solid for solid in self.solids if isinstance(solid, Polygon)]:
            distances.append(distance_to_polygons(polygons, x))
        return functools.reduce(jnp.minimum, distances)

    def room(self, x: Points) -> Float[Array, " n"]:
        """Return how far each point may move in any direction. It is not positive where no path may be."""
        rooms = [self.distance(x) - self.clearance] if self.solids else []
        if self.zones is not None:
            rooms.append(self.zones.room(x))
        return functools.reduce(jnp.minimum, rooms)

    def step_length(self, steps: Points) -> Float[Array, " n"]:
        """Return each step's length on the axes that obstacles have, which is the most room that it can use up."""
        return safe_norm(steps if self.zones else steps[:, :2])

    def contains(self, x: Points) -> Bool[Array, " n"]:
        return self.room(x) <= 0


class PathFilter(Protocol):
    """A safety filter. It keeps a `lag` for each path, which starts at zero and grows as the path is held back."""

    def steer(self, lag: Array, x: Points, drift: Points, t: Scalar) -> tuple[Array, Points]:
        """Return the new lag, and the drift to apply instead of `drift`."""

    def confine(self, lag: Array, x: Points, proposal: Points) -> tuple[Array, Points]:
        """Return the new lag, and the state to step to instead of `proposal`."""
