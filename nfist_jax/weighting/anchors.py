"""The derivative of the path measure in the noise: by a score function at the anchors, and pathwise between them.

Path measures of two noises are mutually singular, so no weight leads from one to the other. When the noise's variance
is multiplied by s, a path therefore keeps its states at a few nodes, the anchors, and between them it becomes

    X_s = M + sqrt(s) (X - M),

where M is the mean of the bridge between the anchors. An increment D between anchors that are a time h apart, in d
dimensions, does have a density. The derivative of its log in s, at s = 1, is

    (|D|^2 / (2 gamma h) - d) / 2.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Times
from nfist_jax.dynamics import Dynamics, Momentum
from nfist_jax.objective.actions import PerPath
from nfist_jax.weighting.time_grid import PathGrid

# Between two anchors that are closer than this fraction of the horizon, rounding would swamp the increment, so it is
# left out. A much larger value would leave out increments that count.
SHORTEST_ANCHOR_SPAN = 1e-4


def bridge_fluctuations(dynamics: Dynamics, grid: PathGrid, points: Array) -> Array:
    """Return `X - M`. The bridge's mean `M` is a straight line, or with momentum a cubic Hermite curve."""
    from_lines = points - grid.between_anchors.interpolate(points)
    if not isinstance(dynamics, Momentum):
        return from_lines
    left, right, fraction = grid.between_anchors
    x, v = dynamics.positions(points), dynamics.controlled_part(points)
    fraction = fraction[:, None, None]
    spans = dynamics.horizon * jnp.maximum(grid.phases[right] - grid.phases[left], SHORTEST_ANCHOR_SPAN)[:, None, None]
    excess_velocity = (x[right] - x[left]) / spans - (v[right] + v[left]) / 2
    parabola = fraction * (1 - fraction)
    position_terms = spans * parabola * ((v[left] - v[right]) / 2 - (1 - 2 * fraction) * excess_velocity)
    velocity_terms = 6 * parabola * excess_velocity
    return from_lines - jnp.concatenate([position_terms, velocity_terms], axis=-1)


def anchor_score_term(
    dynamics: Dynamics, grid: PathGrid, points: Array, noise_increments: Array, is_resampled: Array, scaling: Times
) -> PerPath:
    """Return zeros with the derivative of the log-density of each path's increments from anchor to anchor.

    `scaling` is `s` at each node: it is one, and has the derivative of the log of the noise's variance.
    """
    anchors = jnp.sort(jnp.append(grid.output_nodes, grid.coarse_nodes))
    lengths = jnp.diff(grid.phases[anchors])
    segment_of_step = jnp.searchsorted(anchors, jnp.arange(len(noise_increments)), side="right") - 1
    states = points[anchors]
    spans = jnp.maximum(lengths, SHORTEST_ANCHOR_SPAN)[:, None]
    controlled_noise = dynamics.controlled_part(noise_increments)
    dim = controlled_noise.shape[-1]

    def chi_squared(increments: Array) -> Array:
        return jnp.sum(increments**2, axis=-1) / (2 * dynamics.noise * spans)

    # A control variate: the noise's own statistic has the mean d, and shares its sampling error with the paths'.
    segment_noise = jax.ops.segment_sum(controlled_noise, segment_of_step, len(lengths))
    baseline = chi_squared(segment_noise).mean(axis=1, keepdims=True)
    scores = chi_squared(jnp.diff(dynamics.controlled_part(states), axis=0)) - jnp.where(is_resampled, dim, baseline)
    if isinstance(dynamics, Momentum):
        # The mean velocity, less the mean of the two end velocities, is independent of the velocity's increment. Its
        # variance is a twelfth of that one's, times a factor that is 0 for a single step and tends to 1 for many.
        x, v = dynamics.positions(states), dynamics.controlled_part(states)
        step_lengths = jnp.diff(grid.phases, append=1)
        excess_velocities = jnp.diff(x, axis=0) / (dynamics.horizon * spans[..., None]) - (v[1:] + v[:-1]) / 2
        factor = 1 - jax.ops.segment_sum(step_lengths**3, segment_of_step, len(lengths))[:, None] / spans**3
        scores += jnp.where(factor > 0.1, 12 * chi_squared(excess_velocities) / jnp.maximum(factor, 0.1) - dim, 0)
    return (scaling[anchors[:-1]] - 1) * (lengths > SHORTEST_ANCHOR_SPAN) @ scores / 2
