"""The shape derivative of streams: how their nodes move when solids move a little.

The force on a wall comes from a few agents in a stream's far tail, and is far too noisy to sample. But at an optimum
it does the same work as carrying the streams along with the wall, and the cost of that is smooth.

Each frame probes the walls around it. The wall nearest to the probe j has the normal n_j, and is h_j stds from the
mean. The frame touches it at the whitened point z_j. If the room at the probes changes by dr_j, the frame's move dF
minimises

    sum_j p_j (n_j . dF [1, z_j] + dr_j)^2 + a small penalty on dF,    p_j proportional to exp(-h_j^2 / 2).

The nodes then move by H^-1 K dF, with the metric H and the stiffness K, so they follow only where the cost is stiff.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, safe_norm
from nfist_jax.base.derivatives import with_derivative_of
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.frames import Frames

# Each node probes for walls at these whitened points. At two stds they lie in the tails that touch walls, and eight
# directions find the walls on both sides of an opening at any angle.
WALL_PROBES = 2 * np.array([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)], np.float32).T
# The penalties on moving an entry of a frame's mean, and of its factor. Both are far below 1, so that they only decide
# what the walls leave open. The second is the larger, so that a stream shifts before it changes its shape.
FRAME_MOVE_PENALTIES = np.array([1e-4, 1e-2], np.float32)


def _room_preserving_moves(frames: Frames, origin: Point, keep_out: KeepOut) -> Frames:
    """Return a value whose derivative in `keep_out` is `dF`. The frames have only their two rows in the plane."""
    means, factors = frames[..., 0], frames[..., 1:]
    offsets = WALL_PROBES @ linalg.cholesky(factors @ factors.mT).mT
    probes = (origin[:2] + means[..., None, :] + offsets).reshape(-1, 2)
    room = keep_out.room(probes).reshape(offsets.shape[:-1])
    normals = jax.grad(lambda x: stop_gradient(keep_out).room(x).sum())(probes).reshape(offsets.shape)

    # Each wall is taken to be flat.
    whitened_normals = normals @ factors
    distances = (stop_gradient(room) - jnp.sum(normals * offsets, axis=-1)) / safe_norm(whitened_normals)
    contacts = -(jnp.clip(distances, 0, 6) / safe_norm(whitened_normals))[..., None] * whitened_normals
    weights = jax.nn.softmax(-(jnp.clip(distances, -1e3, 1e3) ** 2) / 2, axis=-1)

    jacobian = (normals[..., None] * jnp.insert(contacts, 0, 1, axis=-1)[..., None, :]).reshape(*room.shape, -1)
    weighted = (weights[..., None] * jacobian).mT
    penalties = np.diag(np.tile(FRAME_MOVE_PENALTIES.repeat([1, factors.shape[-1]]), 2))
    return -(linalg.inverse(weighted @ jacobian + penalties) @ (weighted @ room[..., None])).reshape(frames.shape)


def node_shape_derivative(curves: Curves, origin: Point, keep_out: KeepOut, *, has_free_end: bool) -> Frames:
    """Return zeros whose derivative in `keep_out` is that of the curves' nodes."""

    def node_moves(curves: Curves, origin: Point, keep_out: KeepOut) -> Frames:
        curves, origin = stop_gradient((curves, origin))
        in_plane = _room_preserving_moves(curves.nodes[..., :2, :], origin, keep_out.in_plane())
        frame_moves = jnp.zeros_like(curves.nodes).at[..., :2, :].set(in_plane)
        return curves.metric(has_free_end=has_free_end).solve(curves.apply_stiffness(frame_moves))

    return with_derivative_of(node_moves, jnp.zeros_like(curves.nodes), curves, origin, keep_out)
