"""The population with no control at all."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, Times
from nfist_jax.measures.draws import balanced_draws
from nfist_jax.objective.dynamics import population_of
from nfist_jax.problems.task import Costs, Outlook, Task

PATHS, GROUPS = 2048, 8
STEPS = 256


def _population(y: Points) -> Outlook:
    """Simulated paths have no density, so a function that reads it gives NaN."""
    return population_of(y, jnp.full(len(y), jnp.nan))


def _in_groups(costs: Callable[[Points], Costs], y: Points) -> Array:
    groups = y.reshape(-1, GROUPS, y.shape[1]).swapaxes(0, 1)
    return jax.vmap(lambda y: sum(costs(y).values(), jnp.zeros(())))(groups)


def idle(task: Task, key: PRNGKeyArray) -> tuple[Times, Float[Array, "m n d"], Scalar]:
    """Paths at some phases, which crowd towards the start, and about the most that they may cost."""
    phases = jnp.linspace(0, 1, STEPS + 1) ** 1.5

    def step(y: Points, index: Array) -> tuple[Points, tuple[Points, Array]]:
        t, dt = task.horizon * phases[index], task.horizon * (phases[index + 1] - phases[index])
        paid = _in_groups(lambda y: task.running_costs(_population(y), 0 * y, t), y)
        kick = jax.random.normal(jax.random.fold_in(key, index), (len(y) // 2, y.shape[1]))
        y += task.own_drift(y, _population(y), t) * dt + jnp.sqrt(2 * task.gamma * dt) * jnp.concatenate([kick, -kick])
        return y, (y, paid * dt)

    count = PATHS if task.initial.dim <= 32 else PATHS // 8
    ends, steps = jax.lax.scan(step, balanced_draws(task.initial, key, count), jnp.arange(STEPS))
    paths, paid = steps
    totals = paid.sum(axis=0) + _in_groups(lambda y: task.terminal_costs(_population(y)), ends)
    return phases[1:], paths, totals.mean() + 3 * totals.std(ddof=1) / GROUPS**0.5
