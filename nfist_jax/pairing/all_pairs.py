"""A stream for every pair of a bridge's components, in JAX, so that it can be traced and differentiated.

With C_ij the cost of a pair's closed-form bridge, and a and b the ends' weights, the streams' weights are

    for a hard target:    the entropic plan of C between a and b, rounded so that both marginals are exact;
    for a soft target:    P_ij = a_i softmax_j(log b_j - C_ij / (2 noise + w)),

where w is the weight of the divergence from the target, which C then includes.
"""

import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import Scalar, safe_log
from nfist_jax.measures import Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.pairing.block_mixtures import every_pair
from nfist_jax.pairing.inertial import first_order_bridge, inertial_streams
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.problems.task import Task
from nfist_jax.streams.bridges import Gaussians, optimal_bridges, optimal_soft_end
from nfist_jax.streams.flow import Streams

# Sinkhorn's rounds in each stage. A trace cannot stop early, and a gradient stores every round. With far fewer, the
# rounding would spread much of the mass over all pairs.
TRACED_SINKHORN_ROUNDS = 40


def _components(measure: Measure, origin: jax.Array, *, is_dense: bool) -> tuple[jax.Array, Gaussians]:
    """Return a law's log-weights, and its Gaussians about the `origin` as one block."""
    mixture = as_mixture(measure)
    layout = BlockLayout(None, mixture.dim if is_dense else 0)
    return safe_log(mixture.normalised_weights()), layout.blocks(mixture.moved(-origin))[0]


def _feasible_plan(costs: jax.Array, log_rows: jax.Array, log_columns: jax.Array, noise: Scalar) -> jax.Array:
    """Return an entropic plan whose marginals are exact."""
    if 1 in costs.shape:
        return jnp.exp(log_rows[:, None] + log_columns)
    rows, columns = jnp.exp(log_rows), jnp.exp(log_columns)
    plan = sinkhorn(costs, rows, columns, jnp.maximum(2 * noise, 0.02 * costs.std()), TRACED_SINKHORN_ROUNDS)
    # What the scaling has left unsent is spread in proportion to what is still missing.
    plan = plan * jnp.minimum(jnp.exp(log_rows) / (plan.sum(axis=1) + 1e-12), 1)[:, None] * (1 - 1e-5)
    unsent, unmet = jnp.exp(log_rows) - plan.sum(axis=1), jnp.exp(log_columns) - plan.sum(axis=0)
    return plan + jnp.outer(unsent, unmet) / unsent.sum()


def all_pairs_streams(task: Task) -> Streams:
    """Return a bridge's streams. They are always feasible, and optimal between two Gaussians."""
    if task.order == 2:
        origin = jax.lax.stop_gradient(task._centre())
        centred = task.moved(-origin) or task
        return inertial_streams(all_pairs_streams(first_order_bridge(centred)), task._dynamics()).moved(origin)

    (initial, target), noise = task.laws(), task.noise()
    kl_weight = None if task.kl_weight is None else task.kl_weight * task.horizon
    origin = jax.lax.stop_gradient(initial.reference_point())
    is_dense = any(getattr(law, "cov", None) is not None for law in (initial, target))
    log_rows, start = _components(initial, origin, is_dense=is_dense)
    log_columns, end = _components(target, origin, is_dense=is_dense)
    starts, ends = every_pair(start, end)

    if kl_weight is None:
        bridges = optimal_bridges(starts, ends, noise)
        control_costs = bridges.costs(noise)
        plan = _feasible_plan(control_costs.reshape(len(log_rows), -1), log_rows, log_columns, noise)
    else:
        reached, divergences = optimal_soft_end(starts, ends, noise, kl_weight)
        bridges = optimal_bridges(starts, reached, noise)
        control_costs = bridges.costs(noise)
        costs = (control_costs + kl_weight * divergences).reshape(len(log_rows), -1)
        # Each component of the start chooses by itself, which is feasible since the end is free.
        plan = jnp.exp(log_rows[:, None] + jax.nn.log_softmax(log_columns - costs / (2 * noise + kl_weight), axis=1))

    one_leg = safe_log(plan.ravel()), (bridges,), control_costs
    log_weights, blocks, control_costs = jax.tree.map(lambda leaf: leaf[None], one_leg)
    return Streams(log_weights, blocks, control_costs, jnp.array([0.0, 1.0]), noise, origin, None)
