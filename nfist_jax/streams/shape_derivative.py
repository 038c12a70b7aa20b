"""How streams give way to solids that move a little.

The force on a wall comes from a few agents in a stream's far tail, and is far too noisy to sample. But at an optimum
it does the same work as carrying the streams along with the wall, and the cost of that is smooth.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, safe_norm
from nfist_jax.base.derivatives import with_derivative_of
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.streams.curves import Curves, Frames

# Each node feels for walls at these points, in its stds.
FEELERS = 2 * np.array([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], np.float32).T
# The price of moving an entry of a frame's mean, and of its factor. A stream would rather shift than change its shape.
RELUCTANCE = np.array([1e-4, 1e-2], np.float32)


def _keeping_room(frames: Frames, origin: Point, keep_out: KeepOut) -> Frames:
    """Its derivative in `keep_out` is the move that keeps each frame's room at the walls that it presses on most.

    The frames have only their rows in the plane.
    """
    means, factors = frames[..., 0], frames[..., 1:]
    offsets = FEELERS @ linalg.cholesky(factors @ factors.mT).mT
    points = (origin[:2] + means[..., None, :] + offsets).reshape(-1, 2)
    room = keep_out.room(points).reshape(offsets.shape[:-1])
    normals = jax.grad(lambda x: stop_gradient(keep_out).room(x).sum())(points).reshape(offsets.shape)

    # Each wall is taken as flat. It lies `heights` stds from the mean, and is touched at the `contacts`.
    gradients = normals @ factors
    heights = (stop_gradient(room) - jnp.sum(normals * offsets, axis=-1)) / safe_norm(gradients)
    contacts = -(jnp.clip(heights, 0, 6) / safe_norm(gradients))[..., None] * gradients
    pressures = jax.nn.softmax(-(jnp.clip(heights, -1e3, 1e3) ** 2) / 2, axis=-1)

    effects = (normals[..., None] * jnp.insert(contacts, 0, 1, axis=-1)[..., None, :]).reshape(*room.shape, -1)
    weighed = (pressures[..., None] * effects).mT
    prices = np.diag(np.tile(RELUCTANCE.repeat([1, factors.shape[-1]]), 2))
    return -(linalg.inverse(weighed @ effects + prices) @ (weighed @ room[..., None])).reshape(frames.shape)


def giving_way(curves: Curves, origin: Point, keep_out: KeepOut, *, has_free_end: bool) -> Frames:
    """Zero, with the derivative of the nodes in `keep_out`. They follow the walls wherever the cost is stiff."""

    def moves(curves: Curves, origin: Point, keep_out: KeepOut) -> Frames:
        curves, origin = stop_gradient((curves, origin))
        in_plane = _keeping_room(curves.nodes[..., :2, :], origin, keep_out.in_plane())
        wanted = jnp.zeros_like(curves.nodes).at[..., :2, :].set(in_plane)
        return curves.metric(has_free_end=has_free_end).response(curves.pull_towards(wanted))

    return with_derivative_of(moves, jnp.zeros_like(curves.nodes), curves, origin, keep_out)
