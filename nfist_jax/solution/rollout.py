"""Following particles along the probability flow, which has no noise.

A particle that starts at x is at y = G(x, t) at time t, where G is the flow's map. There

    log p_t(y) = log p_0(x) - log det dG/dx,    drift = dG/dt + gamma grad log p_t(y).

With momentum, the score enters only the drift of the velocities.
"""

from collections.abc import Callable
from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Times
from nfist_jax.objective.process import Process

# A rollout works through blocks of about this many coordinates, which bounds its memory and keeps it in cache.
NUMBERS_PER_ROLLOUT_BLOCK: Final = 2**17


class Rollout(NamedTuple):
    """`n` particles at `m` times along the probability flow."""

    positions: Float[Array, "m n d"]
    scores: Float[Array, "m n d"]
    controls: Float[Array, "m n d"]
    log_density: Float[Array, "m n"]


def _rollout_block(process: Process, x: Points, times: Times, origin: Point) -> Rollout:
    flow, initial, dynamics = process.flow, process.initial, process.dynamics
    paths = flow.particle_paths(initial, x, times / dynamics.horizon)
    velocities = paths.velocities / dynamics.horizon
    drifts = velocities + dynamics.as_drift(dynamics.diffusion * dynamics.controlled_part(paths.scores))
    positions = origin + paths.positions
    log_density = flow.initial_log_density(initial, x) - paths.log_dets
    return Rollout(positions, paths.scores, drifts, log_density)


def _particles_per_block(x: Points, times: Times) -> int:
    dim = x.shape[1]
    fewest = 128 if dim <= 64 else 2
    return max(NUMBERS_PER_ROLLOUT_BLOCK // (len(times) * dim), fewest)


def _rollout_in_blocks(process: Process, x: Points, times: Times, origin: Point, block_size: int) -> Rollout:
    def fill_block(index: Array, rollout: Rollout) -> Rollout:
        # The last block is moved back to fit, and so repeats some particles.
        starts = jax.lax.dynamic_slice_in_dim(x, index * block_size, block_size)
        block = _rollout_block(process, starts, times, origin)
        return jax.tree.map(
            lambda whole, piece: jax.lax.dynamic_update_slice_in_dim(whole, piece, index * block_size, 1),
            rollout,
            block,
        )

    # `lax.empty` saves a pass over the results, but does not follow a mesh.
    has_mesh = not jax.sharding.get_abstract_mesh().empty
    allocate: Callable[..., Array] = jnp.zeros if has_mesh else jax.lax.empty
    vectors, scalars = (len(times), *x.shape), (len(times), len(x))
    unfilled = Rollout(*(allocate(shape, x.dtype) for shape in (vectors, vectors, vectors, scalars)))
    block_count = -(-len(x) // block_size)
    return jax.lax.fori_loop(0, block_count, fill_block, unfilled)


def rollout_with_drifts(process: Process, x: Points, times: Times, origin: Point) -> Rollout:
    """Follow the points `x`, which are in local coordinates about `origin`, through `times` counted from the first.

    The result's `controls` hold the SDE's whole drifts, since a process does not know the task's own drift.
    """
    block_size = _particles_per_block(x, times)
    if process.flow.pointwise and len(x) > block_size:
        return _rollout_in_blocks(process, x, times, origin, block_size)
    return _rollout_block(process, x, times, origin)
