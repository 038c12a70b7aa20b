"""What a step of descent asks across the seam: agents of each stream, at one random time in each interval."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import CROWD, QUICK_DRAWS
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.draws import Draws, crowd_noise, draws_for, normals_of, placed, turned_shifts
from nfist_jax.objective.inertial import Pairs, pairs_in
from nfist_jax.objective.task_side import Agents, Moves, Query, Reply, replies_to
from nfist_jax.obstacles.wall_penalty import WallPenalty
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Frames, Matrices, as_frames, gathered, moving, stencil
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.instant import Columns, Instant, instant_of

# The end is one time among many, so it can afford this many times the draws.
END_DRAWS = 8


class Quadrature(NamedTuple):
    """One time in each interval: how long it stands for, and its nodes' weights in a value and a rate there.

    `crossings` are their weights in the change of a rate across the whole interval.
    """

    durations: Float[Array, " intervals"]
    values: Float[Array, "intervals 1 4"]
    rates: Float[Array, "intervals 1 4"]
    crossings: Float[Array, "intervals 1 4"]

    @property
    def spans(self) -> Float[Array, "intervals 1 4"]:
        return self.durations[:, None, None] * self.values


class Sample(NamedTuple):
    """The streams' draws at one time, in their own coordinates. Those at the horizon have no drifts."""

    now: Instant
    draws: Draws
    backs: tuple[Matrices, ...]
    x: Columns
    shares: Float[Array, "k n"]
    blended: Columns | None
    alone: Columns | None


class Samples(NamedTuple):
    times: Quadrature | Pairs
    rates: tuple[Frames, ...]
    running: Sample
    last: Sample | None


Queries = tuple[Query, Query | None]


class Replies(NamedTuple):
    """`centres` has the walls' barrier at each stream's centre, and its gradient."""

    running: Reply
    last: Reply | None
    centres: tuple[Float[Array, "m k"], Float[Array, "m k 2"]] | None = None


def _sample(
    streams: Streams, dynamics: Dynamics, t: Scalar | None, frames: tuple[Frames, ...], rates: tuple, shifts: Array
) -> tuple[Sample, Query]:
    draws = draws_for(streams, shifts, END_DRAWS if t is None else 1)
    now = instant_of(streams.log_weights[0], tuple(map(moving, frames, rates)))
    backs = tuple(computed_once(linalg.factor_inverse(frame[..., 1:])) for frame in frames)
    x = computed_once(placed(frames, draws))
    # A draw's own stream gives about its density, which saves the search for the greatest.
    shares, log_density = now.shares(x, ((now.log_weights - now.log_dets[0] / 2)[:, None] - draws.squares / 2).ravel())
    points = streams.origin[:, None] + streams.outer(x).T
    mean = streams.origin + streams.outer(now.by_stream("means").T @ jnp.exp(now.log_weights)[:, None])[0]
    if t is None:
        return Sample(now, draws, backs, x, shares, None, None), Query(t, Moves(points, log_density, x, x), mean)
    # A stream's drift, were it alone, is its velocity plus the noise times its score.
    noise = streams.on_each_axis(dynamics.noise)
    own = [rate - as_frames((noise * back).mT) for rate, back in zip(rates, backs, strict=True)]
    drifts = now.blend(x, shares, 1, noise) / dynamics.horizon, placed(own, draws) / dynamics.horizon
    moves = Moves(points, log_density, *(streams.outer(each).T for each in drifts))
    return Sample(now, draws, backs, x, shares, *drifts), Query(t, moves, mean)


def _at_times(streams: Streams, shares: Array) -> tuple[Array, Quadrature | Pairs, tuple, tuple]:
    """The times that these `shares` of the intervals give, and each block's frames and their rates there."""
    blocks, knots = streams.leg_blocks(0), streams.time_knots
    if streams.order == 2:
        phases, pairs = pairs_in(knots, shares)
        frame, rate = map(computed_once, blocks[0].within(pairs.shares))
        return phases, pairs, (frame,), (rate,)
    phases, in_values, in_rates = map(computed_once, stencil(knots, shares))
    times = Quadrature(
        jnp.diff(knots), in_values, in_rates, jnp.diff(stencil(knots, jnp.array([[0.0, 1.0]]))[1], axis=1)
    )
    frames, rates = (
        tuple(computed_once(gathered(each, block.nodes)) for block in blocks) for each in (in_values, in_rates)
    )
    return phases[:, 0], times, frames, rates


def sampled(
    streams: Streams,
    dynamics: Dynamics,
    key: PRNGKeyArray,
    turn: Array | int,
    *,
    has_free_end: bool,
    is_probed: bool = False,
) -> tuple[Samples, Queries]:
    """The `turn`s of one key are spread evenly, so their errors mostly cancel."""
    shifts, shares = turned_shifts(streams, key, turn)
    phases, times, frames, rates = _at_times(streams, shares)
    at, ends = functools.partial(_sample, streams, dynamics), tuple(block.nodes[0, -1] for block in streams.blocks)
    running, query = jax.vmap(at)(phases * dynamics.horizon, frames, rates, shifts[1:])
    if is_probed:
        query = query._replace(probes=jax.vmap(lambda draws: streams.outer(normals_of(draws)).T)(running.draws))
    last, last_query = at(None, ends, ends, shifts[0]) if has_free_end else (None, None)
    return Samples(times, rates, running, last), (query, last_query)


@compiled
def _crowd(streams: Streams, dynamics: Dynamics, now: Instant, draws: Draws, count: int) -> Agents:
    """A few agents that have the population's mean, at one time or at several."""

    def at(now: Instant, draws: Draws) -> Agents:
        x = now.draws(*crowd_noise(draws, len(streams.origin), count))[0]
        shares, log_density = now.shares(x)
        drifts = streams.outer(now.blend(x, shares, 1, streams.on_each_axis(dynamics.noise))) / dynamics.horizon
        return Agents(streams.origin + streams.outer(x), log_density, drifts)

    return (at if draws.odds.ndim == 2 else jax.vmap(at))(now, draws)


@compiled
def _with_walls(walls: WallPenalty, origin: Array, means: Array, points: Array, reply: Reply) -> tuple[Reply, tuple]:
    def at(means: Array, points: Columns) -> tuple:
        centres = (origin + means[:, 0])[:, :2]
        homes = jnp.repeat(centres, points.shape[1] // len(centres), axis=0)
        costs, on_points = jax.vjp(lambda points: walls.agent_costs(points[:2].T, homes), points)
        barriers, on_centres = jax.vjp(walls.centre_costs, centres)
        return costs, *on_points(jnp.ones_like(costs)), (barriers, *on_centres(jnp.ones_like(barriers)))

    costs, gradients, centres = jax.vmap(at)(means, points)
    gradients = reply.gradients._replace(points=reply.gradients.points + gradients)
    return reply._replace(costs=reply.costs + costs, gradients=gradients), centres


def answered(task: Task, walls: WallPenalty | None, streams: Streams, samples: Samples, queries: Queries) -> Replies:
    """By the task, which gets a crowd if it needs one, and by the walls."""
    (query, last), count = queries, QUICK_DRAWS if task.is_selfish else CROWD
    if task.is_coupled():
        query = query._replace(crowd=_crowd(streams, task._dynamics(), *samples.running[:2], count))
    if last and samples.last and task.is_coupled("terminal"):
        last = last._replace(crowd=_crowd(streams, task._dynamics(), *samples.last[:2], 3 * count))
    running, ending = replies_to(task, query, last)
    if walls is None:
        return Replies(running, ending)
    means = samples.running.now.blocks[0].means
    running, centres = _with_walls(walls, streams.origin, means, query.moves.points, running)
    return Replies(running, ending, centres)
