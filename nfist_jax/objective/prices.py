"""What each stream costs, as a function of its own frames, while the population is held as it is.

An agent of stream `k` at `x` is steered by the blended drift `b`, where the stream alone would need its `own`. So

    price_k = integral of E_k[ l(x, b) + dl/db . (own - b) ] dt + E_k[ terminal cost ]

where `l` is the cost that one more agent heeds. Under a planner the objective's gradient is `w_k` times that of
`price_k` in the stream's frames, and `price_k` itself in its weight. In a game these are an agent's own incentives.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import held
from nfist_jax.base.linalg import product
from nfist_jax.objective.draws import Draws, draws_for, gathered_pulls, placed, short_sum, turned_shifts
from nfist_jax.objective.dynamics import Agents, effort_weights, joining, total
from nfist_jax.obstacles.walls import Walls
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Frames, Matrices, gathered, moving, scattered, steady_rates, stencil
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.instant import Instant

Each = Float[Array, " k"]
# The end is one time among many, so it can afford this many times the draws.
END_DRAWS = 8


class BlockPulls(NamedTuple):
    frames: Frames
    rates: Frames
    back: Matrices


class Pulls(NamedTuple):
    """The gradient of the streams' weighted prices in each block's frames and in their rates, at some times.

    `crowding` is that in the log-density which each stream feels, and `backs` are the inverses of the factors there.
    """

    frames: tuple[Frames, ...]
    rates: tuple[Frames, ...]
    crowding: Float[Array, "*times k"]
    backs: tuple[Matrices, ...]

    def of_block(self, index: int) -> BlockPulls:
        return BlockPulls(self.frames[index], self.rates[index], self.backs[index])


class Terms(NamedTuple):
    """What is fixed while prices are found. `effort` is the `c` of the running cost's term `c |drift|^2 / 2`.

    Streams that overlap can jitter against each other for free, which only adds noise. They pay the share `jitter` of
    what that would cost them alone.
    """

    task: Task
    streams: Streams
    walls: Walls | None
    effort: Scalar
    jitter: Scalar


def terms_of(task: Task, streams: Streams, walls: Walls | None, jitter: Scalar) -> Terms:
    return Terms(task, stop_gradient(streams), walls, jnp.maximum(total(effort_weights(task)), 1e-6), jitter)


def _company(terms: Terms, now: Instant, draws: Draws, *, is_coupled: bool) -> tuple[Agents | None, Array]:
    """A few agents that have the population's mean, if the cost needs them; and that mean."""
    task, streams = terms.task, terms.streams
    mean = streams.origin + streams.outer(now.by_stream("means").T @ jnp.exp(now.log_weights)[:, None])[0]
    if not is_coupled:
        return None, mean
    x = now.draws(draws.crowd[1:], draws.crowd[0])[0]
    (shares, log_density), points = now.shares(x), streams.origin + streams.outer(x)
    drifts = streams.outer(now.blend(x, shares, 1, task.noise())) / task.horizon
    return Agents(points, log_density, drifts), mean


def _heeded(terms: Terms, t: Scalar | None, company: tuple[Agents | None, Array], agents: Agents, own: Array) -> Array:
    """The cost at each agent, to first order in the drift that it adds to the blend and the density that it adds."""
    heeded = jax.vmap(joining(terms.task, t, *company), in_axes=-1)
    added = jnp.full_like(agents.log_density, not terms.task.is_selfish)

    def cost(log_density: Array, drifts: Array) -> Array:
        return total(heeded(Agents(agents.points.T, log_density, drifts.T))) + jnp.zeros_like(log_density)

    return jnp.add(*jax.jvp(cost, (agents.log_density, agents.drifts), (added, own - agents.drifts)))


def _at_points(
    terms: Terms, phase: Scalar | None, now: Instant, draws: Draws, x: Array, own: Array, crowding: Array
) -> Array:
    """The price per unit time at each draw, less the effort that its stream would need alone; or that at the end."""
    task, streams, count = terms.task, terms.streams, draws.odds.shape[1]
    # A draw's own stream gives about its density, which saves the search for the greatest.
    volumes = linalg.definite_inverse(now.blocks[0].covs)[1].sum(axis=1)
    shares, log_density = now.shares(x, ((now.log_weights - volumes / 2)[:, None] - draws.squares / 2).ravel())
    points, log_density = streams.origin + streams.outer(x), log_density + crowding
    company = _company(terms, now, draws, is_coupled=task.is_coupled("terminal" if phase is None else None))
    if phase is None:
        values = _heeded(terms, None, company, Agents(points, log_density, points), points)
        if task.kl_weight is None:
            return values
        return values + task.kl_weight * (log_density - task.target.log_density_at(points))
    blended = now.blend(x, shares, 1, task.noise()) / task.horizon
    agents = Agents(points, log_density, streams.outer(blended))
    values = _heeded(terms, phase * task.horizon, company, agents, streams.outer(own))
    values += terms.effort * short_sum((terms.jitter * (own - blended) ** 2 - own**2).T) / 2
    if terms.walls is None:
        return values
    return values + terms.walls.on_agents(points, streams.origin + jnp.repeat(now.blocks[0].means[:, 0], count, axis=0))


def _at_time(
    terms: Terms,
    weights: Each,
    phase: Scalar | None,
    frames: tuple[Frames, ...],
    rates: tuple[Frames, ...],
    draws: Draws,
) -> tuple[Each, Pulls]:
    """The sampled part of the prices at one time, or at the end, and its gradient."""
    task, noise = terms.task, terms.task.noise()
    now = Instant(terms.streams.log_weights[0], tuple(map(moving, frames, rates)))
    backs = tuple(held(linalg.factor_inverse(frame[..., 1:])) for frame in frames)
    # A stream's drift, were it alone, is its velocity plus the noise times its score.
    alone = [rate - noise * _as_frames(back.mT) for rate, back in zip(rates, backs, strict=True)]
    x, own = held(placed(frames, draws)), held(placed(alone, draws) / task.horizon)

    values, pull_back = jax.vjp(functools.partial(_at_points, terms, phase, now, draws), x, own, jnp.zeros(x.shape[1]))
    on_places, on_drifts, on_density = pull_back((weights[:, None] * draws.odds).ravel())
    pulls = Pulls(
        gathered_pulls(held(on_places), draws),
        gathered_pulls(held(on_drifts / task.horizon), draws),
        short_sum(on_density.reshape(draws.odds.shape)),
        backs,
    )
    # The population's own mean is taken out first, since the odds add up to 1 only on average.
    paid, masses = short_sum(draws.odds * values.reshape(draws.odds.shape)), short_sum(draws.odds)
    prices = paid + (1 - masses) * (weights @ paid) / (weights @ masses)
    if terms.walls is None or phase is None:
        return prices, pulls
    barriers, pull_back = jax.vjp(terms.walls.on_centres, terms.streams.origin + frames[0][:, 0, :, 0])
    on_centres = jnp.pad(pull_back(weights)[0][:, None, :, None], [(0, 0)] * 3 + [(0, 2)])
    return prices + barriers, pulls._replace(frames=(pulls.frames[0] + on_centres,))


def _as_frames(matrices: Matrices) -> Frames:
    """With a mean of zero."""
    return jnp.pad(matrices, [(0, 0)] * (matrices.ndim - 1) + [(1, 0)])


def _dot(left: Array, right: Array) -> Array:
    """Over all but the times and the streams."""
    return short_sum((left * right).reshape(*left.shape[:2], -1))


class Slopes(NamedTuple):
    """The streams' prices, and the gradient of their weighted sum in each block's nodes.

    `running` and `last` are the sampled parts of that gradient, per unit of time and at the end. `spans` say for how
    much of the horizon each time stands at its four nodes. `effort` is what the streams' motion costs.
    """

    prices: Each
    nodes: tuple[Frames, ...]
    running: Pulls
    last: Pulls | None
    spans: Float[Array, "intervals 1 4"]
    effort: Scalar


class Quadrature(NamedTuple):
    """One time in each interval: how long it stands for, and its nodes' weights in a value and a rate there.

    `crossings` are their weights in the change of a rate across the whole interval.
    """

    durations: Float[Array, " intervals"]
    values: Float[Array, "intervals 1 4"]
    slopes: Float[Array, "intervals 1 4"]
    crossings: Float[Array, "intervals 1 4"]

    @property
    def spans(self) -> Float[Array, "intervals 1 4"]:
        return self.durations[:, None, None] * self.values


def _edges(nodes: Frames) -> Matrices:
    return nodes[np.array([0, -1]), ..., 1:]


def _cost_alone(
    nodes: Frames, rate: Frames, steady: Frames, back: Matrices, times: Quadrature, noise: Scalar
) -> tuple[Each, Each]:
    """What each stream's motion and holding it together would cost alone, and what its spreading would save.

    Only the `steady` part of the motion is integrated exactly. The rest is sampled with what the overlap saves of it,
    or noise would feed it.
    """
    motion = times.durations @ _dot(rate, rate / 2 - steady) + _dot(steady, gathered(times.crossings, nodes)).sum(0)
    holding = noise**2 * times.durations @ _dot(back, back) / 2
    log_dets = linalg.definite_inverse(product(_edges(nodes), _edges(nodes).mT))[1]
    return motion + holding, noise * jnp.diff(log_dets, axis=0)[0].sum(axis=1) / 2


def _on_nodes(
    task: Task, nodes: Frames, rate: Frames, steady: Frames, pulls: BlockPulls, times: Quadrature, share: Array
) -> Frames:
    """The gradient in one block's nodes: its sampled `pulls`, and `share` times that of `_cost_alone`."""
    noise, back, on_rates = task.noise(), pulls.back, task.horizon * pulls.rates
    through_score = noise * product(held(product(back.mT, on_rates[..., 1:].mT - noise * share * back)), back.mT)
    found = scattered(times.spans, held(task.horizon * pulls.frames + _as_frames(through_score)))
    found += scattered(times.durations[:, None, None] * times.slopes, held(on_rates + share * (rate - steady)))
    found += share * scattered(times.crossings, steady)
    on_edges = noise * share * _as_frames(linalg.factor_inverse(_edges(nodes)).mT)
    return found.at[0].add(on_edges[0]).at[-1].add(-on_edges[1])


def slopes_of(terms: Terms, key: PRNGKeyArray, weights: Each, turn: Array | int = 0) -> Slopes:
    """From one random time in each interval. Each stream's price counts by its entry of `weights`.

    The `turn`s of one key are spread evenly, so their errors mostly cancel.
    """
    task, streams, knots = terms.task, terms.streams, terms.streams.time_knots
    nodes = tuple(block.nodes[0] for block in streams.blocks)
    shifts, shares = turned_shifts(streams, key, turn)
    phases, values, slopes = map(held, stencil(knots, shares))
    times = Quadrature(jnp.diff(knots), values, slopes, jnp.diff(stencil(knots, jnp.array([[0.0, 1.0]]))[1], axis=1))

    frames, rates = (tuple(held(gathered(each, block)) for block in nodes) for each in (values, slopes))
    draws = jax.vmap(functools.partial(draws_for, task, streams))(shifts[1:])
    paid, running = jax.vmap(functools.partial(_at_time, terms, weights))(phases[:, 0], frames, rates, draws)
    prices, last = task.horizon * times.durations @ paid, None
    if task.has_free_end():
        ends = tuple(block[-1] for block in nodes)
        paid, last = _at_time(terms, weights, None, ends, ends, draws_for(task, streams, shifts[0], END_DRAWS))
        prices += paid

    whole, effort, worth = [], jnp.zeros(()), terms.effort / task.horizon
    for index, (block, rate) in enumerate(zip(nodes, rates, strict=True)):
        steady, pulls = held(steady_rates(block, knots)), running.of_block(index)
        spent, saved = _cost_alone(block, rate, steady, pulls.back, times, task.noise())
        share = worth * (weights if index == 0 else weights.sum(keepdims=True))
        prices, effort = prices + worth * (spent - saved), effort + share @ spent
        found = _on_nodes(task, block, rate, steady, pulls, times, share[:, None, None, None])
        whole.append(found if last is None else found.at[-1].add(last.frames[index]))
    return Slopes(prices, tuple(whole), running, last, times.spans, effort)
