"""The cost sample of streams, by importance sampling. Their law can be drawn at any time, so nothing is integrated.

The proposal favours light streams and far tails, since only those meet a stiff wall. It chooses a stream in proportion
to the square root of its weight, and widens half of the draws.

Where streams overlap, an agent follows their mean drift b, and not its own stream's b_k. That is cheaper, by

    E |b|^2 / 2 = sum_k w_k E_k |b_k|^2 / 2 - E |b_k - b|^2 / 2.

Closed-form streams know the time integral of the first term on the right, so only the second is sampled.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nfist_jax.base.arrays import NUMBERS_PER_BATCH, Scalar
from nfist_jax.flow.base import CostSample, SampleRequest, TerminalSample
from nfist_jax.streams.law import StreamLaw
from nfist_jax.streams.moving_mixture import antithetic_noise

# The terminal sample has the draws of this many running times. Its noise is not averaged over time as theirs is, and
# a few more rows among many add little work.
TERMINAL_ROWS = 4


class _DrawsInTime(NamedTuple):
    """Weighted draws at one time, or at several. `overlap_energy` is `-E |b_k - b|^2 / 2`, if the costs are known."""

    points: Float[Array, "*m n d"]
    log_density: Float[Array, "*m n"]
    drifts: Float[Array, "*m n d"]
    weights: Float[Array, "*m n"]
    overlap_energy: Float[Array, "*m"] | None
    masses: Float[Array, "*m"]
    growth: Float[Array, "*m n"] | None


def draw_cost_sample(law: StreamLaw, request: SampleRequest) -> CostSample:
    """Draw the law at the requested times, and at the end."""
    count, dim = len(request.times), len(law.origin)
    normals, uniforms = antithetic_noise(request.key, dim, request.draws, count + TERMINAL_ROWS)
    # Only a plain bridge has closed-form costs. They are all control cost, and a single stream's need no running draws.
    has_known_costs = law.costs is not None and not law.has_growth
    needs_running_draws = not has_known_costs or law.log_weights.shape[1] > 1
    is_unweighted = request.needs_equal_weights | has_known_costs | (jnp.arange(count + TERMINAL_ROWS) >= count)
    times = jnp.append(request.times, jnp.ones(TERMINAL_ROWS))

    draw = functools.partial(_draw_at, law, law.noise_per_axis(request.noise))
    first_row = 0 if needs_running_draws else count
    rows = [leaf[first_row:] for leaf in (times, normals, uniforms, is_unweighted)]
    drawn = _map_over_times(draw, rows, law.numbers_per_point * normals.shape[-1])
    points, log_density, weights = (leaf[-TERMINAL_ROWS:] for leaf in (drawn.points, drawn.log_density, drawn.weights))
    terminal = TerminalSample(points.reshape(-1, dim), log_density.ravel(), weights.ravel() / TERMINAL_ROWS)

    if law.costs is None or law.has_growth:
        points, log_density, drifts, weights, _, masses, growth = jax.tree.map(lambda leaf: leaf[:count], drawn)
        return CostSample(points, log_density, drifts, weights, None, terminal, masses, growth)
    energy = jnp.sum(jnp.exp(law.log_weights) * law.costs, axis=1) @ (1 / jnp.diff(law.stops))
    if needs_running_draws:
        assert drawn.overlap_energy is not None
        energy += request.durations @ drawn.overlap_energy[:count]
    # The correction holds the whole running cost, so one agent at rest stands in for the draws.
    at_origin = jnp.broadcast_to(law.origin, (count, 1, dim))
    return CostSample(at_origin, jnp.zeros((count, 1)), jnp.zeros_like(at_origin), None, energy, terminal)


def _map_over_times(draw: Callable[..., _DrawsInTime], rows: list[Array], numbers_per_time: int) -> _DrawsInTime:
    """Call `draw` on each row, in equal batches that stay in the cache."""
    largest = max(1, 2 * NUMBERS_PER_BATCH // numbers_per_time)
    batch_size = max(size for size in range(1, largest + 1) if len(rows[0]) % size == 0)
    return jax.lax.map(jax.checkpoint(lambda row: draw(*row)), rows, batch_size=batch_size)


def _draw_at(
    law: StreamLaw, noise: Scalar, t: Scalar, normals: Array, uniforms: Array, is_unweighted: Array
) -> _DrawsInTime:
    """Draw from the proposal at one time, or from the law itself if the draws are to be unweighted."""
    mixture = law.at(t)
    temperature = 2 - is_unweighted
    proposal_log_weights = stop_gradient(jax.nn.log_softmax(mixture.log_weights / temperature))
    normals, weights = _widen_half(normals, uniforms, mixture.blocks[0].means[0].size, is_unweighted)
    x, memberships = mixture._replace(log_weights=proposal_log_weights).draws_from_noise(normals, uniforms)
    weights *= jnp.exp(mixture.log_weights - proposal_log_weights) @ memberships

    responsibilities, log_density = mixture.responsibilities(x)
    points = law.origin + law.to_task_axes(x)
    drifts = mixture.drift(x, responsibilities, noise)
    growth = law.growth(points, t) if law.has_growth else None
    mass = jnp.exp(law.log_mass(t))
    weights /= weights.sum()
    overlap_energy = None
    if law.costs is not None:
        stream_drifts = mixture.drift(x, memberships, noise)
        overlap_energy = -(jnp.sum((stream_drifts - drifts) ** 2, axis=0) @ weights) / 2
    return _DrawsInTime(points, log_density, law.to_task_axes(drifts), weights, overlap_energy, mass, growth)


def _widen_half(normals: Array, uniforms: Array, axes: int, is_unweighted: Array) -> tuple[Array, Array]:
    """Widen every other pair of draws on the first `axes`. Return the draws, and their unnormalised weights."""
    widening = 1 + ~is_unweighted / axes**0.5
    pairs = jnp.arange(len(uniforms)) % (len(uniforms) // 2)
    # A late digit of the first uniform chooses at random between the odd pairs and the even ones.
    is_wide = (pairs + (uniforms[0] * 1e4).astype(int)) % 2 == 0
    normals = normals * jnp.where(is_wide & (jnp.arange(len(normals))[:, None] < axes), widening, 1)
    squared_norms = jnp.sum(normals[:axes] ** 2, axis=0)
    log_narrow_over_wide = axes * jnp.log(widening) - squared_norms * (1 - widening**-2) / 2
    return normals, jax.nn.sigmoid(log_narrow_over_wide)
