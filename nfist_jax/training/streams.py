"""Training a network that answers with streams: which families get one, its first guess, and its objective."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, as_float64
from nfist_jax.direct import axes, bridging, driver, fan, scenes
from nfist_jax.direct.method import Budget, Couplings, Hints
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.streaming import exactly_tied, walls_of
from nfist_jax.measures import Cloud, Mixture
from nfist_jax.objective.queries import answered, sampled
from nfist_jax.objective.task_side import control_curvature
from nfist_jax.objective.variation import Terms, temperature_of, variation_of
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.operators.streams import Guess
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.prompts.blank import blank_flow
from nfist_jax.prompts.table import reading_of
from nfist_jax.routes.scene import solids_of
from nfist_jax.streams.ends import Ties
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import law_at
from nfist_jax.streams.product import Product

# The steps of descent that shape the first guess, on one task from the middle of the family.
GUESS_STEPS = 120
# The share of jittering that streams pay for, as in a descent that has nearly cooled.
JITTER = 0.015
# This share of the attention goes to all streams alike, so a light one keeps its route for the tasks that need it.
EVEN_SHARE = 0.3
GUESSES = bridging.bent_bridge, fan.lone_stream, scenes.to_target, axes.by_axes, scenes.to_free_end


def has_routes_or_modes(task: Task) -> bool:
    """Whether streams suit a family of such tasks better than couplings do. Some kinds have nothing else."""
    if solids_of(task) or task.order == 2:
        return True
    if task.is_selfish or task.target is None or isinstance(task, Snapshots):
        return task.is_selfish
    if any(isinstance(law, Mixture) and len(law.weights) > 1 for law in task.laws()):
        return True
    if isinstance(task, Problem):
        return not looks_quadratic(task.frozen())
    reading = reading_of(task)
    return reading.refusal() is not None or reading.site_count() > 0 and not reading.is_symmetric()


def first_guess(task: Task, key: PRNGKeyArray) -> Guess | None:
    """It is `None` if the task has too many dimensions for streams."""
    task, hints = task.frozen(), Hints(np.zeros(task.initial.dim), key, Couplings(blank_flow, 0))
    guesses = (method.guess(task, hints) for method in driver.methods_for(task) if method.guess in GUESSES)
    attempt = next(filter(None, guesses), None)
    if attempt is None or isinstance(attempt.flow, Product):
        return None
    found = driver.descend(attempt, Budget(key, GUESS_STEPS, False))
    # With momentum, whole streams pay far more for parting late.
    if task.order == 2 and found.descent and (finer := found.descent.finer(found, True)):
        attempt, found = finer, driver.descend(finer, Budget(key, GUESS_STEPS, False))
    # Half way back to the even weights, since other tasks will want other routes.
    halfway = (as_float64(attempt.flow.log_weights) + as_float64(found.flow.log_weights)) / 2
    streams = exactly_tied(found.flow._replace(log_weights=halfway), attempt.setting.ties)
    laws = tuple(law_at(streams, stop) if isinstance(law, Cloud) else law for stop, law in enumerate(found.task.laws()))
    return Guess(streams, laws, attempt.setting.ties.members, attempt.homing)  # type: ignore[arg-type]


def streams_objective(
    task: Task, streams: Streams, ties: Ties, homing: NavigationField | None, key: PRNGKeyArray
) -> Scalar:
    """The streams' mean cost. Its gradient is each stream's own, and mirror descent's in the weights."""
    task, fixed = stop_gradient((task.in_the_open(), streams))
    weights = jnp.exp(fixed.log_weights[0])
    attention = (1 - EVEN_SHARE) * weights + EVEN_SHARE / len(weights)
    terms = Terms(fixed, task._dynamics(), control_curvature(task), jnp.array(JITTER))
    samples, queries = sampled(fixed, task._dynamics(), key, 0, has_free_end=task.has_free_end())
    found = variation_of(
        terms, samples, answered(task, walls_of(task, fixed, homing), fixed, samples, queries), attention
    )
    limit = 3 * temperature_of(terms, found)
    excess = attention * jnp.clip(stop_gradient(ties).excess(found.costs, weights), -limit, limit)
    change = sum(jnp.vdot(gradient, block.nodes) for gradient, block in zip(found.nodes, streams.blocks, strict=True))
    change = change + excess @ streams.log_weights[0]
    return weights @ found.costs + (change - stop_gradient(change))
