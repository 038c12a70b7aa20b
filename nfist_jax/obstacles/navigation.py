"""A navigation field: a raster that tells a path at any position how to reach its target among solids."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.obstacles.keep_out import KeepOut


class NavigationField(NamedTuple):
    """Nodes `spacing` apart from `corner`. Each has a waypoint towards the target, and the length of the route.

    Waypoints are relative to `corner`. `room` is that around each node, which solutions of format 1 lack. Operators are
    stored with these fields' names.
    """

    corner: Point
    spacing: Scalar
    waypoints: Float[Array, "columns rows 2"]
    lengths: Float[Array, "columns rows"]
    room: Float[Array, "columns rows"] | None

    def moved(self, offset: Point) -> "NavigationField":
        return self._replace(corner=self.corner + offset[:2])

    def with_room_of(self, keep_out: KeepOut) -> "NavigationField":
        nodes = self.corner + self.spacing * jnp.indices(self.lengths.shape).reshape(2, -1).T
        return self._replace(room=keep_out.in_plane().room(nodes).reshape(self.lengths.shape))

    def next_waypoints(self, x: Points) -> tuple[Points, Float[Array, " n"]]:
        """Return the waypoint and the route's length at the node nearest to each point."""
        nodes = jnp.clip(jnp.round((x - self.corner) / self.spacing), 0, jnp.array(self.lengths.shape) - 1).astype(int)
        return self.corner + self.waypoints[nodes[:, 0], nodes[:, 1]], self.lengths[nodes[:, 0], nodes[:, 1]]
