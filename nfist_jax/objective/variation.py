"""The first variation of the objective: what each stream costs as a function of its frames, in a fixed population.

An agent of stream k at x moves by the blended drift b, where its stream alone would need the standalone drift a. So

    cost_k = integral of E_k[ l(x, b) + dl/db . (a - b) ] dt + E_k[ terminal cost ],

where l is the marginal running cost, and E_k is a mean over the stream. Under a planner, the objective's gradient in
the stream's frames is its weight times that of cost_k, and the gradient in its weight is cost_k itself. In a game these
are an agent's own incentives.

The standalone cost `c |a|^2 / 2` is a control variate, where c is the cost's curvature in the control. It is subtracted
from each draw's cost, and its expectation is added in closed form.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Scalar, computed_once
from nfist_jax.dynamics import Dynamics
from nfist_jax.objective.first_order import BlockGradients, first_order_node_gradient, standalone_cost_terms
from nfist_jax.objective.inertial import inertial_node_gradient
from nfist_jax.objective.queries import CostReplies, InstantSample, StreamSamples
from nfist_jax.objective.stream_draws import StreamDraws, normals_as_columns, pull_back_to_frames, short_sum
from nfist_jax.objective.task_side import CostReply
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.frames import Frames, NodeMatrices
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.moving_mixture import PointColumns
from nfist_jax.streams.splines import locally_averaged_rates

StreamValues = Float[Array, " k"]


class SampledGradients(NamedTuple):
    """The sampled gradients of the streams' weighted costs at some times, with what a preconditioner needs there.

    The first three fields are the gradients in each block's frames, in their time derivatives, and in the log-density
    at each stream's agents. `control_cost` is the mean of `|dl/du|^2 / (2 c)`, which is what the control costs if that
    is quadratic. `curvatures` are the weighted Hessians in the control, over `c` and less the identity, if probed.
    """

    frames: tuple[Frames, ...]
    rates: tuple[Frames, ...]
    log_density: Float[Array, "*times k"]
    control_cost: Float[Array, "*times"]
    inverse_factors: tuple[NodeMatrices, ...]
    curvatures: tuple[NodeMatrices, ...] | None

    def of_block(self, index: int) -> BlockGradients:
        return BlockGradients(self.frames[index], self.rates[index], self.inverse_factors[index])


class StreamObjective(NamedTuple):
    """The streams at which the objective is varied, with the `c` of the running cost's term `c |drift|^2 / 2`.

    Streams that overlap can jitter against each other for free, which only adds noise. So they pay the fraction
    `jitter_penalty` of `c |a - b|^2 / 2`, which is what that would cost them alone.
    """

    streams: Streams
    dynamics: Dynamics
    curvature: Scalar
    jitter_penalty: Scalar


class StreamVariation(NamedTuple):
    """The streams' costs, and the gradient of their weighted sum in each block's nodes.

    `running` and `terminal` are the sampled parts of that gradient, per unit time and at the end. `node_durations` say
    how much of the horizon each time stands for at each of its nodes. `energy` is what the streams' motion costs.
    """

    costs: StreamValues
    node_gradients: tuple[Frames, ...]
    running: SampledGradients
    terminal: SampledGradients | None
    node_durations: Float[Array, "intervals points nodes"]
    energy: Scalar


def _in_stream_axes(streams: Streams, vectors: PointColumns) -> PointColumns:
    return vectors if streams.basis is None else streams.basis @ vectors


def _hutchinson_curvatures(
    objective: StreamObjective, hessian_products: PointColumns, draw_weights: Array, draws: StreamDraws
) -> tuple[NodeMatrices, ...]:
    """Return Hutchinson's estimate `E[(H z / c - z) z^T]` of `H / c - I`. Each agent's probe is its own normal `z`."""
    deviations = _in_stream_axes(objective.streams, hessian_products) / objective.curvature - normals_as_columns(draws)
    frames = pull_back_to_frames(computed_once(draw_weights * deviations), draws)
    return tuple(frame[..., 1:] for frame in frames)


def _sampled_variation(
    objective: StreamObjective, weights: StreamValues, sample: InstantSample, reply: CostReply
) -> tuple[StreamValues, SampledGradients]:
    """Return the streams' costs at one time, less their standalone costs, or at the end; and the gradients of those."""
    streams, dynamics, curvature, jitter_penalty = objective
    draws, costs, gradients = sample.draws, reply.costs, reply.gradients
    draw_weights = (weights[:, None] * draws.importance_weights).ravel()
    x_grad, blended_grad, standalone_grad = (
        _in_stream_axes(streams, gradient)
        for gradient in (gradients.points, gradients.drifts, gradients.standalone_drifts)
    )

    drift_grad = rate_grads = None
    if sample.blended_drifts is not None and sample.standalone_drifts is not None:
        blended, standalone = (
            dynamics.as_drift(dynamics.controlled_part(drifts.T)).T
            for drifts in (sample.blended_drifts, sample.standalone_drifts)
        )
        # Add the penalty on jitter, and subtract the control variate.
        jitter = jitter_penalty * (standalone - blended)
        costs += curvature * short_sum((jitter * (standalone - blended) - standalone**2).T) / 2
        drift_grad = computed_once((blended_grad - curvature * jitter) / dynamics.horizon)
        weighted_grad = draw_weights * (standalone_grad + curvature * (jitter - standalone)) / dynamics.horizon
        rate_grads = pull_back_to_frames(computed_once(weighted_grad), draws)

    # The blended drift and the log-density also depend on where the agent is.
    noise = streams.noise_per_axis(dynamics.noise)
    x_grad += sample.instant.gradient_in_points(
        sample.x, sample.responsibilities, noise, drift_grad, gradients.log_density
    )
    frame_grads = pull_back_to_frames(computed_once(draw_weights * x_grad), draws)
    if rate_grads is None:
        rate_grads = jax.tree.map(jnp.zeros_like, frame_grads)

    by_stream = draws.importance_weights.shape
    log_density_grad = short_sum((draw_weights * gradients.log_density).reshape(by_stream))
    control_cost = short_sum(standalone_grad.T**2) @ draw_weights / (2 * curvature)
    curvatures = None
    if reply.hessian_products is not None:
        curvatures = _hutchinson_curvatures(objective, reply.hessian_products, draw_weights, draws)

    stream_costs = short_sum(draws.importance_weights * costs.reshape(by_stream))
    # Whatever a stream's importance weights lack of 1 is charged at the population's mean cost, so that a constant in
    # the cost favours no stream.
    masses = short_sum(draws.importance_weights)
    stream_costs += (1 - masses) * (weights @ stream_costs) / (weights @ masses)
    return stream_costs, SampledGradients(
        frame_grads, rate_grads, log_density_grad, control_cost, sample.inverse_factors, curvatures
    )


def _block_variation(
    dynamics: Dynamics, block: Any, rates: Frames, gradients: BlockGradients, times: Any, weights: StreamValues
) -> tuple[Frames, StreamValues, StreamValues]:
    """Return the gradient in a block's nodes, each stream's standalone cost, and its energy.

    The energy is the standalone cost without what the stream saves by letting the noise spread it.
    """
    noise = dynamics.noise
    if isinstance(block, InertialCurves):
        frame_grad, rate_grad = dynamics.horizon * gradients.frames, dynamics.horizon * gradients.rates
        node_grad, costs, score_costs = inertial_node_gradient(block, times, noise, frame_grad, rate_grad, weights)
        return node_grad, costs, costs + score_costs
    nodes = block.nodes
    smooth_rates = computed_once(locally_averaged_rates(nodes, block.knots))
    energies, entropy_terms = standalone_cost_terms(nodes, rates, smooth_rates, gradients.inverse_factors, times, noise)
    weights = weights[:, None, None, None]
    node_grad = first_order_node_gradient(dynamics, nodes, rates, smooth_rates, gradients, times, weights)
    return node_grad, energies - entropy_terms, energies


def variation_of(
    objective: StreamObjective, samples: StreamSamples, replies: CostReplies, weights: StreamValues
) -> StreamVariation:
    """Return each stream's cost, and the gradient of the sum of those costs times `weights`."""
    streams, dynamics, times = objective.streams, objective.dynamics, samples.times
    sampled_variation = functools.partial(_sampled_variation, objective, weights)
    cost_rates, running = jax.vmap(sampled_variation)(samples.running, replies.running)
    if replies.centre_penalties is not None:
        penalties, penalty_grads = replies.centre_penalties
        # The walls act on the first two coordinates of each stream's mean.
        centre_grads = jnp.zeros_like(running.frames[0]).at[:, :, 0, :2, 0].set(weights[:, None] * penalty_grads)
        cost_rates += penalties
        running = running._replace(frames=(running.frames[0] + centre_grads,))
    costs = dynamics.horizon * times.durations @ cost_rates
    terminal = None
    if samples.terminal is not None and replies.terminal is not None:
        end_costs, terminal = sampled_variation(samples.terminal, replies.terminal)
        costs += end_costs

    node_gradients = []
    energy = jnp.zeros(())
    # The standalone costs are for a unit curvature and a horizon of 1.
    cost_unit = objective.curvature / dynamics.horizon
    for index, (block, rates) in enumerate(zip(streams.leg_blocks(0), samples.rates, strict=True)):
        # All the streams share each block but the first.
        block_weights = cost_unit * (weights if index == 0 else weights.sum(keepdims=True))
        node_grad, standalone_costs, energies = _block_variation(
            dynamics, block, rates, running.of_block(index), times, block_weights
        )
        costs += cost_unit * standalone_costs
        energy += block_weights @ energies
        if terminal is not None:
            node_grad = node_grad.at[-1].add(terminal.frames[index])
        node_gradients.append(node_grad)
    return StreamVariation(costs, tuple(node_gradients), running, terminal, times.node_durations, energy)


def mixing_temperature(objective: StreamObjective, variation: StreamVariation) -> Scalar:
    """Return what the population saves for each nat of entropy in its choice of streams.

    That is `2 gamma c`, plus the cost's derivative in the log-density. A small fraction of the energy is added, which
    keeps the steps of the streams' weights finite when there is no noise.
    """
    dynamics, running = objective.dynamics, variation.running
    congestion = dynamics.horizon * jnp.abs(running.log_density.sum(axis=1)).mean()
    congestion += 0 if variation.terminal is None else jnp.abs(variation.terminal.log_density.sum())
    curvature = objective.curvature
    if running.curvatures is not None:
        deviations = jnp.diagonal(running.curvatures[0], axis1=-2, axis2=-1).sum(axis=1)
        durations = variation.node_durations.sum(axis=2).ravel()
        curvature *= 1 + durations @ dynamics.controlled_part(deviations).mean(axis=(1, 2))
    return 2 * dynamics.gamma * curvature + congestion + 2e-3 * variation.energy
