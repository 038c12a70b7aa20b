"""What a step of descent asks of the task: the costs of each stream's agents, at a random time in each interval.

The agents of a stream with the frame `[m | L]` are at `x = m + L z`, for standard normals z. Each has two drifts:

    standalone drift    a_k(x) = the stream's velocity - noise L^-T z,
    blended drift       b(x) = sum over the streams j of r_j(x) a_j(x),

where r_j(x) is the responsibility of stream j for x. The population moves by b, and a lone stream would move by a.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times, computed_once
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import CROWD, QUICK_DRAWS
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.first_order import SplineQuadrature
from nfist_jax.objective.inertial import MirroredTimes, mirrored_times
from nfist_jax.objective.stream_draws import (
    StreamDraws,
    apply_frames,
    crowd_noise,
    draw_normals,
    lattice_shifts,
    normals_as_columns,
)
from nfist_jax.objective.task_side import AgentColumns, Agents, CostQuery, CostReply, replies_to
from nfist_jax.obstacles.wall_penalty import WallPenalty
from nfist_jax.problems.task import Task
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import Frames, NodeMatrices, gaussians_of_frames, zero_mean_frames
from nfist_jax.streams.moving_mixture import MovingMixture, PointColumns, moving_mixture_of
from nfist_jax.streams.splines import gather_from_nodes, spline_stencil

# The end gets this many times the draws of any other time. Its noise is not averaged over the intervals, and as it is
# one time among many, the draws add little work.
TERMINAL_DRAW_FACTOR = 8


class InstantSample(NamedTuple):
    """The streams' draws at one time, with their points `x` in the streams' axes. Terminal ones have no drifts."""

    instant: MovingMixture
    draws: StreamDraws
    inverse_factors: tuple[NodeMatrices, ...]
    x: PointColumns
    responsibilities: Float[Array, "k n"]
    blended_drifts: PointColumns | None
    standalone_drifts: PointColumns | None


class StreamSamples(NamedTuple):
    """All that one step has drawn: its times, the frames' time derivatives there, and the agents.

    `terminal` is `None` unless the end is free.
    """

    times: SplineQuadrature | MirroredTimes
    rates: tuple[Frames, ...]
    running: InstantSample
    terminal: InstantSample | None


# The query for the running cost at all the times, and that for the terminal cost if the end is free.
CostQueries = tuple[CostQuery, CostQuery | None]
# The walls' penalty at each stream's centre at each time, and its gradient there.
CentrePenalties = tuple[Float[Array, "m k"], Float[Array, "m k 2"]]


class CostReplies(NamedTuple):
    """The replies to one step's queries. Among walls, `running` includes their penalty on the agents."""

    running: CostReply
    terminal: CostReply | None
    centre_penalties: CentrePenalties | None = None


def _sample_instant(
    streams: Streams,
    dynamics: Dynamics,
    t: Scalar | None,
    frames: tuple[Frames, ...],
    rates: tuple[Frames, ...],
    shifts: Array,
) -> tuple[InstantSample, CostQuery]:
    """Draw each stream's agents at time `t`, or at the horizon if `t` is `None`."""
    draws = draw_normals(streams, shifts, TERMINAL_DRAW_FACTOR if t is None else 1)
    instant = moving_mixture_of(streams.log_weights[0], tuple(map(gaussians_of_frames, frames, rates)))
    inverses = tuple(computed_once(linalg.factor_inverse(frame[..., 1:])) for frame in frames)
    x = computed_once(apply_frames(frames, draws))
    # A draw's own stream gives about its density, which saves the log-sum-exp a search for the largest term.
    own_log_density = (instant.log_weights - instant.log_dets[0] / 2)[:, None] - draws.squared_norms / 2
    responsibilities, log_density = instant.responsibilities(x, own_log_density.ravel())
    points = streams.origin[:, None] + streams.to_task_axes(x).T
    mean = (
        streams.origin + streams.to_task_axes(instant.by_stream("means").T @ jnp.exp(instant.log_weights)[:, None])[0]
    )
    if t is None:
        sample = InstantSample(instant, draws, inverses, x, responsibilities, None, None)
        return sample, CostQuery(t, AgentColumns(points, log_density, x, x), mean)

    noise = streams.noise_per_axis(dynamics.noise)
    drift_frames = [
        rate - zero_mean_frames((noise * inverse).mT) for rate, inverse in zip(rates, inverses, strict=True)
    ]
    blended = instant.velocity_plus_score(x, responsibilities, 1, noise) / dynamics.horizon
    standalone = apply_frames(drift_frames, draws) / dynamics.horizon
    agents = AgentColumns(points, log_density, streams.to_task_axes(blended).T, streams.to_task_axes(standalone).T)
    return InstantSample(instant, draws, inverses, x, responsibilities, blended, standalone), CostQuery(t, agents, mean)


def _evaluate_splines(
    streams: Streams, fractions: Float[Array, "intervals 1"]
) -> tuple[Times, SplineQuadrature | MirroredTimes, tuple[Frames, ...], tuple[Frames, ...]]:
    """Return the phases at these `fractions` of the intervals, their quadrature, and each block's frames and rates."""
    blocks, knots = streams.leg_blocks(0), streams.time_knots
    if streams.order == 2:
        phases, mirrored = mirrored_times(knots, fractions)
        frame, rate = map(computed_once, blocks[0].frames_in_intervals(mirrored.fractions))
        return phases, mirrored, (frame,), (rate,)
    phases, value_weights, rate_weights = map(computed_once, spline_stencil(knots, fractions))
    durations = jnp.diff(knots)
    _, weights_at_knots, _ = spline_stencil(knots, jnp.array([[0.0, 1.0]]))
    times = SplineQuadrature(durations, value_weights, rate_weights, jnp.diff(weights_at_knots, axis=1))
    frames = tuple(computed_once(gather_from_nodes(value_weights, block.nodes)) for block in blocks)
    rates = tuple(computed_once(gather_from_nodes(rate_weights, block.nodes)) for block in blocks)
    return phases[:, 0], times, frames, rates


def sample_streams(
    streams: Streams,
    dynamics: Dynamics,
    key: PRNGKeyArray,
    shift_index: Array | int,
    *,
    has_free_end: bool,
    is_probed: bool = False,
) -> tuple[StreamSamples, CostQueries]:
    """Draw the times and the agents of one step, and make the queries for the task.

    The draws of one key's successive shift indices are spread evenly, so their errors mostly cancel. With `is_probed`,
    the queries also carry Hutchinson's probes for the cost's curvature in the control.
    """
    shifts, fractions = lattice_shifts(streams, key, shift_index)
    phases, times, frames, rates = _evaluate_splines(streams, fractions)
    sample_at = functools.partial(_sample_instant, streams, dynamics)
    end_frames = tuple(block.nodes[0, -1] for block in streams.blocks)
    running, running_query = jax.vmap(sample_at)(phases * dynamics.horizon, frames, rates, shifts[1:])
    if is_probed:
        probes = jax.vmap(lambda draws: streams.to_task_axes(normals_as_columns(draws)).T)(running.draws)
        running_query = running_query._replace(probes=probes)
    terminal = terminal_query = None
    if has_free_end:
        # No rate matters at the end, so the frames stand in for them.
        terminal, terminal_query = sample_at(None, end_frames, end_frames, shifts[0])
    return StreamSamples(times, rates, running, terminal), (running_query, terminal_query)


@compiled
def _draw_crowd(streams: Streams, dynamics: Dynamics, instant: MovingMixture, draws: StreamDraws, count: int) -> Agents:
    """Draw `count` agents that stand for the whole population, at one time or at each of several."""

    def crowd_at(instant: MovingMixture, draws: StreamDraws) -> Agents:
        x, _ = instant.draws_from_noise(*crowd_noise(draws, len(streams.origin), count))
        responsibilities, log_density = instant.responsibilities(x)
        blended = instant.velocity_plus_score(x, responsibilities, 1, streams.noise_per_axis(dynamics.noise))
        drifts = streams.to_task_axes(blended) / dynamics.horizon
        return Agents(streams.origin + streams.to_task_axes(x), log_density, drifts)

    is_one_time = draws.importance_weights.ndim == 2
    return crowd_at(instant, draws) if is_one_time else jax.vmap(crowd_at)(instant, draws)


@compiled
def _add_wall_penalty(
    walls: WallPenalty, origin: Array, means: Array, points: Array, reply: CostReply
) -> tuple[CostReply, CentrePenalties]:
    """Return the reply with the walls' penalty on the agents added, and their penalty on the streams' centres."""

    def penalties_at(means: Array, points: PointColumns) -> tuple[Array, PointColumns, CentrePenalties]:
        centres = (origin + means[:, 0])[:, :2]
        own_centres = jnp.repeat(centres, points.shape[1] // len(centres), axis=0)
        costs, pull_back_to_points = jax.vjp(lambda points: walls.agent_costs(points[:2].T, own_centres), points)
        centre_costs, pull_back_to_centres = jax.vjp(walls.centre_costs, centres)
        (point_gradients,) = pull_back_to_points(jnp.ones_like(costs))
        (centre_gradients,) = pull_back_to_centres(jnp.ones_like(centre_costs))
        return costs, point_gradients, (centre_costs, centre_gradients)

    costs, point_gradients, centre_penalties = jax.vmap(penalties_at)(means, points)
    gradients = reply.gradients._replace(points=reply.gradients.points + point_gradients)
    return reply._replace(costs=reply.costs + costs, gradients=gradients), centre_penalties


def answer_queries(
    task: Task, walls: WallPenalty | None, streams: Streams, samples: StreamSamples, queries: CostQueries
) -> CostReplies:
    """Put the queries to the task, with a crowd if its agents interact, and add the walls' penalty."""
    running_query, terminal_query = queries
    crowd_size = QUICK_DRAWS if task.is_selfish else CROWD

    def with_crowd(query: CostQuery, sample: InstantSample, count: int) -> CostQuery:
        return query._replace(crowd=_draw_crowd(streams, task._dynamics(), sample.instant, sample.draws, count))

    if task.is_coupled():
        running_query = with_crowd(running_query, samples.running, crowd_size)
    if terminal_query is not None and samples.terminal is not None and task.is_coupled("terminal"):
        terminal_query = with_crowd(terminal_query, samples.terminal, 3 * crowd_size)
    running, terminal = replies_to(task, running_query, terminal_query)
    if walls is None:
        return CostReplies(running, terminal)
    means = samples.running.instant.blocks[0].means
    running, centre_penalties = _add_wall_penalty(walls, streams.origin, means, running_query.agents.points, running)
    return CostReplies(running, terminal, centre_penalties)
