"""Training a network that answers with streams: which families get one, its first guess, and its objective.

For K streams of weights w_k and costs c_k, the objective's value is sum_k w_k c_k. Its gradient is that of the
first-order surrogate

    sum_k v_k (dc_k/dnodes . nodes + e_k log w_k),    v_k = (1 - f) w_k + f / K,

where only `nodes` and `log w_k` vary. The excess e_k is c_k less the multipliers of the marginal constraints, clipped,
so the weights follow mirror descent. The fraction f keeps a light stream learning.
"""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_float64
from nfist_jax.base.tuning import SHAPING_STEPS
from nfist_jax.direct import axes, bridging, driver, fan, scenes
from nfist_jax.direct.method import Budget, CouplingHints, Hints
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.stream_descent import enforce_marginals, wall_penalty_for
from nfist_jax.measures import Cloud, Mixture
from nfist_jax.objective.queries import answer_queries, sample_streams
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.objective.variation import StreamObjective, mixing_temperature, variation_of
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.operators.streams import FamilyGuess
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.problems.user_problem import Problem
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.untrained import untrained_flow
from nfist_jax.routes.scene import solids_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.marginals import MarginalConstraints
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.retargeting import mixture_at_stop

# The fraction of their jitter that overlapping streams pay for, as in a descent that has nearly annealed. Without it
# they jitter for free, which adds noise, and much more would bias the optimum.
TRAINING_JITTER = 0.015
# The fraction `f` of the gradient's weight that goes to all streams alike. Near 0, a light stream would lose its route
# for the tasks that need it, and near 1, the heavy ones that set the cost would count no more than the rest.
UNIFORM_GRADIENT_FRACTION = 0.3
# The direct methods' first guesses that are made of streams.
STREAM_GUESSES = (
    bridging.optimised_bridge,
    fan.single_stream,
    scenes.routes_to_target,
    axes.streams_by_axis,
    scenes.routes_to_free_end,
)


def suits_streams(task: Task) -> bool:
    """Return whether streams suit a family of such tasks better than couplings do.

    Solids, momentum and games have nothing else. Other tasks need a target, and several routes or modes.
    """
    if solids_of(task) or task.order == 2 or task.is_selfish:
        return True
    if task.target is None or isinstance(task, Snapshots):
        return False
    if any(isinstance(law, Mixture) and len(law.weights) > 1 for law in task.laws()):
        return True
    if isinstance(task, Problem):
        return not looks_quadratic(task.frozen())
    encoder = encoder_for(task)
    if encoder.refusal() is not None:
        return True
    return encoder.site_count() > 0 and not encoder.is_symmetric()


def family_guess(task: Task, key: PRNGKeyArray) -> FamilyGuess | None:
    """Return a family's first guess from its central task, or `None` if that has too many dimensions for streams."""
    task = task.frozen()
    hints = Hints(np.zeros(task.initial.dim), key, CouplingHints(untrained_flow, 0))
    guesses = (method.guess(task, hints) for method in driver.methods_for(task) if method.guess in STREAM_GUESSES)
    start = next(filter(None, guesses), None)
    if start is None or isinstance(start.flow, ProductStreams):
        return None
    budget = Budget(key, SHAPING_STEPS, False)
    optimised = driver.descend(start, budget)
    # With momentum, whole streams pay far more for splitting late, so they are cut finer.
    if task.order == 2 and optimised.descent:
        finer = optimised.descent.subdivide(optimised, True)
        if finer is not None:
            start, optimised = finer, driver.descend(finer, budget)

    # The weights go half way back to the even ones, since other tasks will want other routes.
    log_weights = (as_float64(start.flow.log_weights) + as_float64(optimised.flow.log_weights)) / 2
    constraints: MarginalConstraints = start.context.constraints
    streams = enforce_marginals(optimised.flow._replace(log_weights=log_weights), constraints)
    laws = tuple(
        mixture_at_stop(streams, stop) if isinstance(law, Cloud) else law
        for stop, law in enumerate(optimised.task.laws())
    )
    return FamilyGuess(streams, laws, constraints.memberships, start.navigation)


def streams_objective(
    task: Task,
    streams: Streams,
    constraints: MarginalConstraints,
    navigation: NavigationField | None,
    key: PRNGKeyArray,
) -> Scalar:
    """Return the streams' mean cost, with the gradient of the first-order surrogate."""
    task, fixed_streams = stop_gradient((task.in_the_open(), streams))
    weights = jnp.exp(fixed_streams.log_weights[0])
    gradient_weights = (1 - UNIFORM_GRADIENT_FRACTION) * weights + UNIFORM_GRADIENT_FRACTION / len(weights)
    terms = StreamObjective(fixed_streams, task._dynamics(), control_curvature(task), jnp.array(TRAINING_JITTER))
    samples, queries = sample_streams(fixed_streams, task._dynamics(), key, 0, has_free_end=task.has_free_end())
    replies = answer_queries(task, wall_penalty_for(task, fixed_streams, navigation), fixed_streams, samples, queries)
    variation = variation_of(terms, samples, replies, gradient_weights)

    limit = 3 * mixing_temperature(terms, variation)
    fixed_constraints: MarginalConstraints = stop_gradient(constraints)
    excess = gradient_weights * jnp.clip(fixed_constraints.reduced_costs(variation.costs, weights), -limit, limit)
    of_nodes = sum(
        jnp.vdot(gradient, block.nodes)
        for gradient, block in zip(variation.node_gradients, streams.blocks, strict=True)
    )
    surrogate = of_nodes + excess @ streams.log_weights[0]
    return weights @ variation.costs + (surrogate - stop_gradient(surrogate))
