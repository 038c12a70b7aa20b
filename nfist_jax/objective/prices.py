"""What each stream costs, as a function of its own frames, while the population is held as it is.

An agent of stream `k` at `x` is steered by the blended drift `b`, where the stream alone would need its `own`. So

    price_k = integral of E_k[ l(x, b) + dl/db . (own - b) ] dt + E_k[ terminal cost ]

where `l` is the cost that one more agent heeds. Under a planner the objective's gradient is `w_k` times that of
`price_k` in the stream's frames, and `price_k` itself in its weight. In a game these are an agent's own incentives.
"""

import functools
from collections.abc import Sequence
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
from nfist_jax.objective.dynamics import Agents, effort_weights, joining, total
from nfist_jax.obstacles.walls import Walls
from nfist_jax.problems.task import Task
from nfist_jax.streams.curves import Frames, Matrices, gathered, moving, scattered, steady_rates, stencil
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.instant import Instant

Each = Float[Array, " k"]
# The draws at each time: at least the first number for each stream, the second for them all, and the third
# for each axis of the dense block.
DRAWS_EACH, DRAWS_IN_ALL, DRAWS_PER_AXIS = 8, 192, 96
# The end is one time among many, so it can afford this many times the draws.
END_DRAWS = 8
# The strides of a Kronecker sequence in the time, the radius and the angle.
STRIDES = np.array([0.618034, 0.414214, 0.732051], np.float32)
# The agents that one more joins under a planner, and those that it looks at in a game, which is cheaper.
CROWD, SELFISH_CROWD = 12, 64


class Draws(NamedTuple):
    """Standard normals for each block, `(k, b, r, n)`, weights `(k, n)` that undo their widening, a crowd's noise, and
    the squared lengths of the dense block's normals.
    """

    normals: tuple[Array, ...]
    odds: Array
    crowd: Array
    squares: Array


class Pulls(NamedTuple):
    """The gradient of the streams' weighted prices in each block's frames and in their rates, at some times.

    `crowding` is that in the log-density which each stream feels, and `backs` are the inverses of the factors there.
    """

    frames: tuple[Frames, ...]
    rates: tuple[Frames, ...]
    crowding: Float[Array, "*times k"]
    backs: tuple[Matrices, ...]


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


def _mirrored(shifts: Float[Array, "... pairs 2"], count: int) -> Float[Array, "... axes n"]:
    """Normals in opposite pairs, from a lattice with these random `shifts`, by Box and Muller's map."""
    half, pairs = np.arange(count // 2), shifts.shape[-2]
    # Each pair of axes runs through the lattice in an order of its own.
    orders = np.stack([half, *(np.random.default_rng(pair).permutation(half) for pair in range(1, pairs))])
    radii = held(jnp.sqrt(-2 * jnp.log((orders + 1 - shifts[..., :1]) / len(half))))
    angles = 2 * np.pi * (shifts[..., 1:] + orders * (5**0.5 - 1) / 4)
    normals = held(jnp.concatenate([radii * jnp.cos(angles), radii * jnp.sin(angles)], axis=-2))
    return jnp.concatenate([normals, -normals], axis=-1)


def _pairs(streams: Streams) -> list[int]:
    """How many pairs of uniform numbers each block needs at one time; then the crowd, and the time itself."""
    return [
        *(k * -(-b * r // 2) for k, b, r in (block.shape for block in streams.blocks)),
        len(streams.origin) // 2 + 2,
    ]


def _strides(streams: Streams) -> Float[np.ndarray, "pairs 2"]:
    """A stream's pairs of axes stride differently. In step they would stay correlated, and descent would diverge."""
    counts = [block.shape[0] for block in streams.blocks] + [1]
    places = np.concatenate([np.arange(size) % (size // k) for size, k in zip(_pairs(streams), counts, strict=True)])
    return (STRIDES[1:] * (1 + places[:, None] * 5**0.5 / 2) % 1).astype(np.float32)


def _draws(task: Task, streams: Streams, shifts: Float[Array, "pairs 2"], plenty: int = 1) -> Draws:
    """The dense block's are wide, since only a stream's far tail meets a stiff wall."""
    shapes, (*own, others) = (
        [block.shape for block in streams.blocks],
        jnp.split(shifts, np.cumsum(_pairs(streams))[:-1]),
    )
    count = plenty * max(DRAWS_EACH, max(DRAWS_IN_ALL, DRAWS_PER_AXIS * shapes[0][2]) // shapes[0][0] // 2 * 2)
    first, *rest = (
        _mirrored(each.reshape(k, -1, 2), count)[:, : b * r].reshape(k, b, r, count)
        for each, (k, b, r) in zip(own, shapes, strict=True)
    )
    size, squares = first[0, ..., 0].size, _sum(first.reshape(len(first), -1, count).mT ** 2)
    widening, crowd = 1 + 1 / max(size, 2), (SELFISH_CROWD if task.is_selfish else CROWD) * min(plenty, 3)
    odds = held(jnp.exp(size * np.log(widening) - squares * (widening**2 - 1) / 2) / count)
    levels = jnp.tile((np.arange(crowd // 2) + others[:1, :1]) / (crowd // 2), 2)
    noise = jnp.concatenate([levels, _mirrored(others[1:], crowd)[: len(streams.origin)]])
    return Draws((widening * first, *rest), odds, noise, widening**2 * squares)


def _placed(frames: Sequence[Frames], draws: Draws) -> Float[Array, "d k*n"]:
    """Each stream's draws, through its frames."""
    count, pieces = len(draws.odds), []
    for frame, z in zip(frames, draws.normals, strict=True):
        x = jnp.broadcast_to(frame[..., :1] + product(frame[..., 1:], z), (count, *z.shape[1:]))
        pieces.append(jnp.moveaxis(x, 0, 2).reshape(-1, draws.odds.size))
    return jnp.concatenate(pieces)


def _sum(values: Array) -> Array:
    """Over the last axis. XLA's own sums are slow on short ones."""
    return sum(jnp.unstack(values, axis=-1)) if values.shape[-1] <= 16 else values.sum(axis=-1)  # type: ignore[return-value]


def _gathered_pulls(pulls: Float[Array, "d k*n"], draws: Draws) -> tuple[Frames, ...]:
    """The transpose of `_placed`."""
    sizes, found = [z[0, ..., 0].size for z in draws.normals], []
    for piece, z in zip(jnp.split(pulls, np.cumsum(sizes)[:-1]), draws.normals, strict=True):
        each = jnp.moveaxis(piece.reshape(*z.shape[1:3], *draws.odds.shape), 2, 0)
        each, lifted = each if len(z) == len(each) else each.sum(axis=0, keepdims=True), jnp.insert(z, 0, 1, axis=2)
        found.append(_sum(each[..., None, :] * lifted[:, :, None]) if z.shape[2] <= linalg.SMALL else each @ lifted.mT)
    return tuple(found)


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
        return (
            values
            if task.kl_weight is None
            else values + task.kl_weight * (log_density - task.target._log_density(points))
        )
    blended = now.blend(x, shares, 1, task.noise()) / task.horizon
    agents = Agents(points, log_density, streams.outer(blended))
    values = _heeded(terms, phase * task.horizon, company, agents, streams.outer(own))
    values += terms.effort * _sum((terms.jitter * (own - blended) ** 2 - own**2).T) / 2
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
    x, own = held(_placed(frames, draws)), held(_placed(alone, draws) / task.horizon)

    values, pull_back = jax.vjp(functools.partial(_at_points, terms, phase, now, draws), x, own, jnp.zeros(x.shape[1]))
    on_places, on_drifts, on_density = pull_back((weights[:, None] * draws.odds).ravel())
    pulls = Pulls(
        _gathered_pulls(held(on_places), draws),
        _gathered_pulls(held(on_drifts / task.horizon), draws),
        _sum(on_density.reshape(draws.odds.shape)),
        backs,
    )
    # The population's own mean is taken out first, since the odds add up to 1 only on average.
    paid, masses = _sum(draws.odds * values.reshape(draws.odds.shape)), _sum(draws.odds)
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
    return _sum((left * right).reshape(*left.shape[:2], -1))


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


def slopes_of(terms: Terms, key: PRNGKeyArray, weights: Each, turn: Array | int = 0) -> Slopes:
    """From one random time in each interval. Each stream's price counts by its entry of `weights`.

    The `turn`s of one key are spread evenly, so their errors mostly cancel.
    """
    task, streams, noise = terms.task, terms.streams, terms.task.noise()
    nodes, knots = tuple(block.nodes[0] for block in streams.blocks), streams.time_knots
    shifts, durations = jax.random.uniform(key, (len(knots), sum(_pairs(streams)), 2)), jnp.diff(knots)
    shares = (shifts[1:, -_pairs(streams)[-1], 1:] + turn * STRIDES[0]) % 1
    shifts = held((shifts + turn * _strides(streams)) % 1)
    times, values, slopes = map(held, stencil(knots, shares))
    frames, rates = (tuple(held(gathered(each, block)) for block in nodes) for each in (values, slopes))
    draws = jax.vmap(functools.partial(_draws, task, streams))(shifts[1:])
    paid, running = jax.vmap(functools.partial(_at_time, terms, weights))(times[:, 0], frames, rates, draws)

    prices, last, ends = task.horizon * durations @ paid, None, tuple(block[-1] for block in nodes)
    if task.has_free_end():
        paid, last = _at_time(terms, weights, None, ends, ends, _draws(task, streams, shifts[0], END_DRAWS))
        prices += paid

    whole, effort, worth = [], jnp.zeros(()), terms.effort / task.horizon
    spans, crossings = durations[:, None, None] * values, jnp.diff(stencil(knots, jnp.array([[0.0, 1.0]]))[1], axis=1)
    for index, (block, rate, back) in enumerate(zip(nodes, rates, running.backs, strict=True)):
        # What a stream would cost alone: its motion, holding it together, and less its spreading. Only the steady part
        # of the motion is integrated exactly. The rest is sampled with what the overlap saves of it, or noise feeds it.
        steady, edges = held(steady_rates(block, knots)), block[np.array([0, -1]), ..., 1:]
        motion = durations @ _dot(rate, rate / 2 - steady) + _dot(steady, gathered(crossings, block)).sum(axis=0)
        holding = noise**2 * durations @ _dot(back, back) / 2
        spreading = jnp.diff(linalg.definite_inverse(product(edges, edges.mT))[1], axis=0)[0].sum(axis=1) / 2
        share = worth * (weights if index == 0 else weights.sum(keepdims=True))
        prices, effort = prices + worth * (motion + holding - noise * spreading), effort + share @ (motion + holding)

        share, on_rates = share[:, None, None, None], task.horizon * running.rates[index]
        through_score = noise * product(held(product(back.mT, on_rates[..., 1:].mT - noise * share * back)), back.mT)
        found = scattered(spans, held(task.horizon * running.frames[index] + _as_frames(through_score)))
        found += scattered(durations[:, None, None] * slopes, held(on_rates + share * (rate - steady)))
        found += share * scattered(crossings, steady)
        on_edges = noise * share * _as_frames(linalg.factor_inverse(edges).mT)
        whole.append(found.at[0].add(on_edges[0]).at[-1].add((0 if last is None else last.frames[index]) - on_edges[1]))
    return Slopes(prices, tuple(whole), running, last, spans, effort)
