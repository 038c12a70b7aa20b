"""What is held of a path as the noise changes: its states at the anchors. Its wiggles between them are scaled."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Times
from nfist_jax.dynamics import Dynamics, Momentum
from nfist_jax.objective.actions import Each
from nfist_jax.weighting.timetable import Timetable

# Between two anchors that are closer than this share of the horizon, rounding would swamp a step.
SHORTEST = 1e-4


def wiggles_of(dynamics: Dynamics, table: Timetable, points: Array) -> Array:
    """How far the paths are from the cheapest ways between their anchors: lines, or with momentum cubics."""
    wiggles, (left, right, share) = points - table.anchors.line(points), table.anchors
    if not isinstance(dynamics, Momentum):
        return wiggles
    x, v, share = dynamics.positions(points), dynamics.controlled_part(points), share[:, None, None]
    spans = dynamics.horizon * jnp.maximum(table.phases[right] - table.phases[left], SHORTEST)[:, None, None]
    bend, arch = (x[right] - x[left]) / spans - (v[right] + v[left]) / 2, share * (1 - share)
    return wiggles - jnp.concatenate(
        [spans * arch * ((v[left] - v[right]) / 2 - (1 - 2 * share) * bend), 6 * arch * bend], axis=-1
    )


def chords_density(
    dynamics: Dynamics, table: Timetable, points: Array, kicks: Array, is_resampled: Array, widening: Times
) -> Each:
    """Zero, with the derivative of the log-density of the steps from anchor to anchor, as their variance widens."""
    marks = jnp.sort(jnp.append(table.shown, table.stations))
    lengths, segments = jnp.diff(table.phases[marks]), jnp.searchsorted(marks, jnp.arange(len(kicks)), side="right") - 1
    states, spans, count = (
        points[marks],
        jnp.maximum(lengths, SHORTEST)[:, None],
        dynamics.controlled_part(kicks).shape[-1],
    )

    def squares(steps: Array) -> Array:
        return jnp.sum(steps**2, axis=-1) / (2 * dynamics.noise * spans)

    # The mean of the kicks' own squares is the dimension, but for a sampling error that the chords' squares share.
    usual = squares(jax.ops.segment_sum(dynamics.controlled_part(kicks), segments, len(lengths))).mean(
        axis=1, keepdims=True
    )
    surprises = squares(jnp.diff(dynamics.controlled_part(states), axis=0)) - jnp.where(is_resampled, count, usual)
    if isinstance(dynamics, Momentum):
        # The place is independent of that, beyond the mean of the two velocities. A single step leaves it no freedom.
        x, v, steps = dynamics.positions(states), dynamics.controlled_part(states), jnp.diff(table.phases, append=1)
        bends = jnp.diff(x, axis=0) / (dynamics.horizon * spans[..., None]) - (v[1:] + v[:-1]) / 2
        freedom = 1 - jax.ops.segment_sum(steps**3, segments, len(lengths))[:, None] / spans**3
        surprises += jnp.where(freedom > 0.1, 12 * squares(bends) / jnp.maximum(freedom, 0.1) - count, 0)
    return (widening[marks[:-1]] - 1) * (lengths > SHORTEST) @ surprises / 2
