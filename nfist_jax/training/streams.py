"""Training a network that answers with streams: which families get one, its first guess, and its objective."""

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, floats
from nfist_jax.direct import driver
from nfist_jax.direct.bending import heat_of
from nfist_jax.direct.method import Effort, Hints
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.streaming import OnStreams, exactly_tied, walls_of
from nfist_jax.measures import Cloud, Mixture
from nfist_jax.objective.prices import slopes_of, terms_of
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.operators.streams import Guess
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of
from nfist_jax.streams.ends import Ties
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import law_at

# The steps of descent that shape the first guess, on one task from the middle of the family.
GUESS_STEPS = 120
# The share of jittering that streams pay for, as in a descent that has nearly cooled.
JITTER = 0.015
# This share of the attention goes to all streams alike, so a light one keeps its route for the tasks that need it.
EVEN_SHARE = 0.3


def has_routes_or_modes(task: Task) -> bool:
    """Whether streams suit a family of such tasks better than couplings do. A game has nothing else."""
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
    task, hints = task.frozen(), Hints(np.zeros(task.initial.dim), None, key)
    methods = (method for method in driver.METHODS if isinstance(method, OnStreams) and method.suits(task))
    attempt = next(filter(None, (method.guess(task, hints) for method in methods)), None)
    if attempt is None or attempt.flow.is_product:
        return None
    found = driver.descend(attempt, Effort(key, GUESS_STEPS, False))
    # Half way back to the even weights, since other tasks will want other routes.
    halfway = (floats(attempt.flow.log_weights) + floats(found.flow.log_weights)) / 2
    streams = exactly_tied(found.flow._replace(log_weights=halfway), attempt.setting.ties)
    laws = tuple(law_at(streams, stop) if isinstance(law, Cloud) else law for stop, law in enumerate(found.task.laws()))
    return Guess(streams, laws, attempt.setting.ties.members, attempt.homing)  # type: ignore[arg-type]


def streams_objective(task: Task, streams: Streams, ties: Ties, homing: Homing | None, key: PRNGKeyArray) -> Scalar:
    """The streams' mean price. Its gradient is each stream's own, and mirror descent's in the weights."""
    task, held = stop_gradient((task.in_the_open(), streams))
    weights, terms = jnp.exp(held.log_weights[0]), terms_of(task, held, walls_of(task, held, homing), jnp.array(JITTER))
    attention = (1 - EVEN_SHARE) * weights + EVEN_SHARE / len(weights)
    slopes = slopes_of(terms, key, attention)
    heat = heat_of(terms, slopes)
    excess = attention * jnp.clip(stop_gradient(ties).excess(slopes.prices, weights), -3 * heat, 3 * heat)
    pull = sum(jnp.vdot(slope, block.nodes) for slope, block in zip(slopes.nodes, streams.blocks, strict=True))
    pull = pull + excess @ streams.log_weights[0]
    return weights @ slopes.prices + (pull - stop_gradient(pull))
