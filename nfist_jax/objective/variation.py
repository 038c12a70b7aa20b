"""The first variation of the objective: what each stream costs as a function of its frames, in a fixed population.

An agent of stream `k` at `x` is steered by the blended drift `b`, where the stream alone would need `a`. So

    cost_k = integral of E_k[ l(x, b) + dl/db . (a - b) ] dt + E_k[ terminal cost ]

where `l` is the cost that one more agent heeds. Under a planner the objective's gradient is `w_k` times that of
`cost_k` in the stream's frames, and `cost_k` itself in its weight. In a game these are an agent's own incentives.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.draws import Draws, normals_of, on_frames, short_sum
from nfist_jax.objective.inertial import on_inertial_nodes
from nfist_jax.objective.queries import Quadrature, Replies, Sample, Samples
from nfist_jax.objective.task_side import Reply
from nfist_jax.streams.curves import Frames, Matrices, as_frames, gathered, scattered, steady_rates
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import InertialCurves

Each = Float[Array, " k"]


class BlockForces(NamedTuple):
    frames: Frames
    rates: Frames
    back: Matrices


class Forces(NamedTuple):
    """The sampled gradient of the streams' weighted costs in each block's frames and in their rates, at some times.

    `crowding` is that in the log-density which each stream feels, and `backs` are the inverses of the factors there.
    `effort` is the mean of `|dl/du|^2 / (2 c)`, which is what the control costs if that is quadratic.
    `curvatures` are the weighted Hessians in the control, over `Terms.curvature` and less the identity, if probed.
    """

    frames: tuple[Frames, ...]
    rates: tuple[Frames, ...]
    crowding: Float[Array, "*times k"]
    effort: Float[Array, "*times"]
    backs: tuple[Matrices, ...]
    curvatures: tuple[Matrices, ...] | None

    def of_block(self, index: int) -> BlockForces:
        return BlockForces(self.frames[index], self.rates[index], self.backs[index])


class Terms(NamedTuple):
    """`curvature` is the `c` of the running cost's term `c |drift|^2 / 2`.

    Streams that overlap can jitter against each other for free, which only adds noise. They pay the share `jitter` of
    what that would cost them alone.
    """

    streams: Streams
    dynamics: Dynamics
    curvature: Scalar
    jitter: Scalar


class Variation(NamedTuple):
    """The streams' costs, and the gradient of their weighted sum in each block's nodes.

    `running` and `last` are the sampled parts of that gradient, per unit of time and at the end. `spans` say for how
    much of the horizon each time stands at its four nodes. `energy` is what the streams' motion costs.
    """

    costs: Each
    nodes: tuple[Frames, ...]
    running: Forces
    last: Forces | None
    spans: Float[Array, "intervals 1 4"]
    energy: Scalar


def _curvatures(terms: Terms, probed: Array, odds: Array, draws: Draws) -> tuple[Matrices, ...]:
    """By Hutchinson's estimate, `E H z z^T`. Each agent's probe is its own normal draw `z`."""
    probed = probed if terms.streams.basis is None else terms.streams.basis @ probed
    found = on_frames(computed_once(odds * (probed / terms.curvature - normals_of(draws))), draws)
    return tuple(each[..., 1:] for each in found)


def _at_time(terms: Terms, weights: Each, sample: Sample, reply: Reply) -> tuple[Each, Forces]:
    """The sampled part of the costs at one time, less what each stream's motion would cost alone; or at the end."""
    (now, draws, backs, x, shares, blended, alone), (values, gradients, probed) = sample, reply
    streams, horizon, odds = terms.streams, terms.dynamics.horizon, (weights[:, None] * draws.odds).ravel()
    on_x, on_blend, on_alone = (
        each if streams.basis is None else streams.basis @ each
        for each in (gradients.points, gradients.drifts, gradients.alone)
    )
    on_rates = None
    if blended is not None and alone is not None:
        blended, alone = (
            terms.dynamics.as_drift(terms.dynamics.controlled_part(each.T)).T for each in (blended, alone)
        )
        apart = terms.jitter * (alone - blended)
        values += terms.curvature * short_sum((apart * (alone - blended) - alone**2).T) / 2
        on_blend = computed_once((on_blend - terms.curvature * apart) / horizon)
        on_rates = on_frames(computed_once(odds * (on_alone + terms.curvature * (apart - alone)) / horizon), draws)
    noise = streams.on_each_axis(terms.dynamics.noise)
    on_x += now.pulled_back(x, shares, noise, on_blend if on_rates else None, gradients.log_density)
    on_places = on_frames(computed_once(odds * on_x), draws)
    on_rates = on_rates or jax.tree.map(jnp.zeros_like, on_places)
    crowding = short_sum((odds * gradients.log_density).reshape(draws.odds.shape))
    effort = short_sum(on_alone.T**2) @ odds / (2 * terms.curvature)
    curvatures = None if probed is None else _curvatures(terms, probed, odds, draws)
    forces = Forces(on_places, on_rates, crowding, effort, backs, curvatures)
    # The population's own mean is taken out first, since the odds add up to 1 only on average.
    paid, masses = short_sum(draws.odds * values.reshape(draws.odds.shape)), short_sum(draws.odds)
    return paid + (1 - masses) * (weights @ paid) / (weights @ masses), forces


def _dot(left: Array, right: Array) -> Array:
    """Over all but the times and the streams."""
    return short_sum((left * right).reshape(*left.shape[:2], -1))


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
    log_dets = linalg.definite_inverse(matmul(_edges(nodes), _edges(nodes).mT))[1]
    return motion + holding, noise * jnp.diff(log_dets, axis=0)[0].sum(axis=1) / 2


def _on_nodes(
    dynamics: Dynamics,
    nodes: Frames,
    rate: Frames,
    steady: Frames,
    forces: BlockForces,
    times: Quadrature,
    share: Array,
) -> Frames:
    """The gradient in one block's nodes: its sampled `forces`, and `share` times that of `_cost_alone`."""
    noise, back, on_rates = dynamics.noise, forces.back, dynamics.horizon * forces.rates
    on_scores = computed_once(matmul(back.mT, on_rates[..., 1:].mT - noise * share * back))
    on_places = dynamics.horizon * forces.frames + as_frames(noise * matmul(on_scores, back.mT))
    found = scattered(times.spans, computed_once(on_places))
    found += scattered(times.durations[:, None, None] * times.rates, computed_once(on_rates + share * (rate - steady)))
    found += share * scattered(times.crossings, steady)
    on_edges = noise * share * as_frames(linalg.factor_inverse(_edges(nodes)).mT)
    return found.at[0].add(on_edges[0]).at[-1].add(-on_edges[1])


def _of_block(
    dynamics: Dynamics, block: Any, rate: Frames, forces: BlockForces, times: Any, share: Each
) -> tuple[Frames, Each, Each]:
    """The gradient in its nodes; each stream's cost alone; and that without what its spreading saves."""
    if isinstance(block, InertialCurves):
        sampled = dynamics.horizon * forces.frames, dynamics.horizon * forces.rates
        found, alone, holding = on_inertial_nodes(block, times, dynamics.noise, *sampled, share)
        return found, alone, alone + holding
    steady = computed_once(steady_rates(block.nodes, block.knots))
    spent, saved = _cost_alone(block.nodes, rate, steady, forces.back, times, dynamics.noise)
    found = _on_nodes(dynamics, block.nodes, rate, steady, forces, times, share[:, None, None, None])
    return found, spent - saved, spent


def variation_of(terms: Terms, samples: Samples, replies: Replies, weights: Each) -> Variation:
    """Each stream's cost counts by its entry of `weights`."""
    streams, dynamics, times = terms.streams, terms.dynamics, samples.times
    paid, running = jax.vmap(functools.partial(_at_time, terms, weights))(samples.running, replies.running)
    if replies.centres is not None:
        barriers, gradients = replies.centres
        on_centres = jnp.zeros_like(running.frames[0]).at[:, :, 0, :2, 0].set(weights[:, None] * gradients)
        paid, running = paid + barriers, running._replace(frames=(running.frames[0] + on_centres,))
    costs, last = dynamics.horizon * times.durations @ paid, None
    if samples.last is not None and replies.last is not None:
        paid, last = _at_time(terms, weights, samples.last, replies.last)
        costs += paid

    whole, energy, worth = [], jnp.zeros(()), terms.curvature / dynamics.horizon
    for index, (block, rate) in enumerate(zip(streams.leg_blocks(0), samples.rates, strict=True)):
        share = worth * (weights if index == 0 else weights.sum(keepdims=True))
        found, alone, spent = _of_block(dynamics, block, rate, running.of_block(index), times, share)
        costs, energy = costs + worth * alone, energy + share @ spent
        whole.append(found if last is None else found.at[-1].add(last.frames[index]))
    return Variation(costs, tuple(whole), running, last, times.spans, energy)


def temperature_of(terms: Terms, variation: Variation) -> Scalar:
    """What mixing routes saves for each nat. Without noise, a share of the energy keeps the weights' steps finite."""
    crowding = terms.dynamics.horizon * jnp.abs(variation.running.crowding.sum(axis=1)).mean()
    crowding += 0 if variation.last is None else jnp.abs(variation.last.crowding.sum())
    curvature = terms.curvature
    if variation.running.curvatures is not None:
        added = jnp.diagonal(variation.running.curvatures[0], axis1=-2, axis2=-1).sum(axis=1)
        curvature *= 1 + variation.spans.sum(axis=2).ravel() @ terms.dynamics.controlled_part(added).mean(axis=(1, 2))
    return 2 * terms.dynamics.gamma * curvature + crowding + 2e-3 * variation.energy
