"""A first guess for agents with momentum, from the streams of their first-order surrogate.

The surrogate's tracks `y` have corners, and ignore the velocities at the ends. So they are retimed by a cubic Hermite
curve that has the ends' speeds, and the guess `x` is the smoothing spline through them, with its ends fixed:

    minimise the integral of  |x''|^2 + |x - y|^2 / width^4

where `width` is the time over which a corner is rounded.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import namespace
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import LAYER, THINNEST_LAYER
from nfist_jax.measures import Mixture
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.problems.task import Task
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import FrameParts, split_frames
from nfist_jax.streams.inertial_bridges import optimal_bridges_under
from nfist_jax.streams.inertial_curves import InertialCurves, inertial_curves_along
from nfist_jax.streams.marginals import end_gaussians_of

# A track is smoothed over the time in which it runs this many of its stds. More would cut corners into the walls, and
# less would leave large accelerations.
SMOOTHING_STDS = 2.0


def knots_with_momentum(task: Task, laws: Sequence[Mixture], count: int, thickest_layer: float) -> np.ndarray:
    """Return knots that resolve the time in which a law at an end doubles its spread in position or in velocity."""
    horizon = float(task.horizon)
    noise = float(task.gamma) * horizon + 1e-30
    layers = []
    for law in (laws[0], laws[-1]):
        position_variances, velocity_variances = np.split(law.variances, 2, axis=-1)
        doubling_phases = (
            velocity_variances / (2 * noise),  # The noise spreads the velocities.
            np.sqrt(position_variances / velocity_variances) / horizon,  # The velocities spread the positions.
            np.cbrt(position_variances / noise / horizon**2),  # The noise spreads the positions.
        )
        layers.append(np.clip(np.min(doubling_phases), THINNEST_LAYER, thickest_layer))
    return graded_knots(count, *layers)


def _end_gaussians(task: Task, surrogate_streams: Streams, pairs: Array) -> tuple[Gaussians, Gaussians]:
    """Return the Gaussians that each stream starts and ends on, in position and velocity.

    A free end is where the surrogate's is, and as fast as the cheapest path there leaves it.
    """
    dynamics, laws = task._dynamics(), map(as_mixture, task.laws())
    origin = dynamics.at_rest(jnp.tile(surrogate_streams.origin, 2))
    ends = [
        Gaussians((law.means - origin)[components, None], law.covs[components, None])
        for law, components in zip(laws, pairs, strict=False)
    ]
    if not task.has_free_end():
        return ends[0], ends[1]
    start, half = ends[0], len(surrogate_streams.origin)
    last = end_gaussians_of(surrogate_streams.leg_blocks(0)[0])[1]
    displacements = last.means - dynamics.positions(start.means)
    velocities = 1.5 * displacements / task.horizon - dynamics.controlled_part(start.means) / 2
    velocity_covs = start.covs[..., half:, half:] + task.noise() * jnp.eye(half)
    means = jnp.concatenate([last.means, velocities], -1)
    return start, Gaussians(means, FrameParts(last.covs, 0 * velocity_covs, velocity_covs).frames())


def _smooth_onto_tracks(straight: InertialCurves, surrogate: Curves, weights: Array) -> InertialCurves:
    """Move the `straight` curves onto the surrogate's retimed tracks, and make them as narrow as those."""
    positions, velocities, velocity_factors = split_frames(straight.nodes)
    t, horizon, dim = straight.knots, straight.horizon, positions.shape[-2]

    length = weights @ jnp.linalg.norm(jnp.diff(surrogate.nodes[..., 0, :, 0], axis=0), axis=-1).sum(axis=0) + 1e-30
    end_speeds = jnp.linalg.norm(velocities[[0, -1], :, 0, :, 0], axis=-1) @ weights
    # With slopes of at most 3, a cubic Hermite curve never turns back.
    start_slope, end_slope = jnp.minimum(end_speeds * horizon / length, 3)
    phases = t**2 * (3 - 2 * t) + t * (1 - t) * (start_slope * (1 - t) - end_slope * t)
    tracks = jax.vmap(lambda phase: surrogate.at(phase, 1 - phase, 0 * phase))(phases)

    variances = jnp.trace(tracks.covs, axis1=-2, axis2=-1)[..., None, None]
    straight_variances = jnp.sum(positions[..., 1:] ** 2, axis=(-2, -1), keepdims=True)
    std_ratios = jnp.sqrt(jnp.minimum(variances / straight_variances, 1))
    widths = jnp.minimum(SMOOTHING_STDS * jnp.sqrt(variances / dim) / length, LAYER)

    # The smoothing spline is one Newton step, with springs that pull the positions towards the tracks.
    springs = jnp.eye(dim) / (widths**4 * horizon**2)
    sprung = straight._replace(stiffness=FrameParts(springs, 0 * springs, 0 * springs).frames())
    offsets = jnp.concatenate([tracks.means[..., None], std_ratios * positions[..., 1:]], axis=-1) - positions
    metric = sprung.metric(has_free_end=False)
    moves = metric.solve(sprung.apply_stiffness(FrameParts(offsets, 0 * offsets, 0 * velocity_factors).frames()))
    narrowing = (jnp.cbrt(std_ratios).at[np.array([0, -1])].set(1) - 1) * velocity_factors
    return straight._replace(
        nodes=straight.nodes + moves + FrameParts(0 * positions, 0 * positions, narrowing).frames()
    )


@compiled
def streams_with_momentum(task: Task, surrogate_streams: Streams, pairs: Any, knots: Any) -> Streams:
    """Return streams that follow the surrogate's. `pairs` are the components that each of those starts and ends on."""
    bridges: Any = optimal_bridges_under(task._dynamics(), *_end_gaussians(task, surrogate_streams, pairs))
    straight = inertial_curves_along(bridges, knots, task.noise())
    tracks, weights = surrogate_streams.leg_blocks(0)[0], jnp.exp(surrogate_streams.log_weights[0])
    curves = _smooth_onto_tracks(straight, tracks, weights)
    origin = task._dynamics().at_rest(namespace(surrogate_streams.origin).tile(surrogate_streams.origin, 2))
    blocks = (jax.tree.map(lambda leaf: leaf[None], curves),)
    return surrogate_streams._replace(blocks=blocks, noise=task.noise(), origin=origin)
