"""A first guess for a task with a drift: the flow that follows the population when nobody steers.

Descent on the cost seeks one mode, so from a blank flow it would send everyone into one basin of the drift. A fit by
likelihood covers them all.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.tuning import QUICK_DRAWS, TIME_NODES
from nfist_jax.descent import step
from nfist_jax.descent.soap import soap
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Measure
from nfist_jax.measures.draws import stratified_times
from nfist_jax.objective.idle import PHASES, idle_paths
from nfist_jax.objective.task_side import Agents, outlook_of
from nfist_jax.problems.task import Task

STEPS, RATE = 600, 0.02


@quickly_compiled
def _moves(task: Task) -> Array:
    x = task.initial.sample(jax.random.key(0), 16)
    return jnp.any(task.own_drift(x, outlook_of(Agents(x, task.initial.log_density_at(x), x)), task.horizon / 3) != 0)


def is_drifting(task: Task) -> bool:
    """Whether it has a drift that is not zero."""
    return task._has_drift() and bool(_moves(task._only("drift")))


def following(task: Task, flow: Flow, key: PRNGKeyArray) -> Flow:
    """It is `flow` as it was if the paths are not finite, since every step is then skipped."""
    return _fitted(task.initial, flow, idle_paths(task, key), key)


@functools.partial(compiled, run_length="long")
def _fitted(initial: Measure, flow: Flow, paths: Array, key: PRNGKeyArray) -> Flow:
    phases = jnp.asarray(PHASES[1:], float)

    def surprise(weights: Any, key: PRNGKeyArray) -> Scalar:
        levels = stratified_times(key, TIME_NODES // 2)
        times, first = (levels * len(phases)).astype(int), (levels[0] * 1e5).astype(int)
        # Each path comes with its mirror image, which lies half the paths further on.
        rows = (first + jnp.arange(QUICK_DRAWS) * (paths.shape[1] // QUICK_DRAWS)) % paths.shape[1]
        at = jax.vmap(functools.partial(flow._replace(weights=weights).log_density, initial))
        return -jnp.mean(at(paths[times[:, None], rows], phases[times]))

    optimiser = soap(RATE, STEPS)
    return flow._replace(
        weights=step.run_to(jnp.array(STEPS), step.init(flow.weights, optimiser), surprise, optimiser, key).params
    )
