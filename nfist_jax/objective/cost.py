"""The cost as it is reported: the mean of independent estimates, with its standard error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.flow.base import Flow
from nfist_jax.objective.estimate import Sampling, estimate, exact_sampling
from nfist_jax.problems.task import Task

REPLICATES = 8
NODES = 32
# A flow that knows where it changes fast gets this many times between two knots.
NODES_PER_KNOT = 2


class Cost(NamedTuple):
    """`total` is the sum of `parts`, and `stderr` its Monte Carlo error. `terminal_kl` is `None` without a target."""

    total: Scalar
    stderr: Scalar
    parts: dict[str, Scalar]
    terminal_kl: Scalar | None


def cost_of(task: Task, flow: Flow, key: PRNGKeyArray, samples: int) -> Cost:
    if exact := exact_sampling(task, flow):
        found = estimate(task, flow, key, exact)
        return Cost(found.total, jnp.zeros(()), found.parts, found.terminal_kl)

    knots = flow.time_knots
    nodes = NODES if knots is None else NODES_PER_KNOT * (len(knots) - 1)

    # A derivative then needs one loop, and the memory of one replicate.
    @jax.checkpoint
    def once(key: PRNGKeyArray) -> tuple[Scalar, dict[str, Scalar], Scalar | None]:
        found = estimate(task, flow, key, Sampling(max(2, samples // REPLICATES), nodes))
        return found.total, found.parts, found.terminal_kl

    replicates = jax.lax.map(once, jax.random.split(key, REPLICATES))
    total, parts, terminal_kl = jax.tree.map(jnp.mean, replicates)
    scatter = jnp.std(jax.lax.stop_gradient(replicates[0] - replicates[0][0]), ddof=1)
    return Cost(total, scatter / REPLICATES**0.5, parts, terminal_kl)
