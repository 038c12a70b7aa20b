"""The cost as it is reported: the mean of several estimates, with its standard error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar, on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import host_driven, map_rows, without_gradient
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import INTERVALS, TIME_NODES
from nfist_jax.flow.base import Flow
from nfist_jax.objective.estimate import Estimate, Sampling, Turn, estimate, exact_sampling
from nfist_jax.objective.process import centred
from nfist_jax.problems.task import Task

REPLICATES = 8
# The particles at each time of one estimate. More samples are more estimates, unless the agents feel each other.
PARTICLES = 512


class Cost(NamedTuple):
    """`total` is the sum of `parts`, and `stderr` its Monte Carlo error. `terminal_kl` is `None` without a target."""

    total: Scalar
    stderr: Scalar
    parts: dict[str, Scalar]
    terminal_kl: Scalar | None


def cost_of(task: Task, flow: Flow, key: PRNGKeyArray, samples: int, replicates: int = REPLICATES) -> Cost:
    """From at least so many particles at each time, in about so many replicates."""
    if exact := exact_sampling(task, flow):
        return _exact(task, flow, key, exact)
    particles = max(2, 1 << (-(-samples // replicates) - 1).bit_length())
    if particles > PARTICLES and not (task.is_coupled() or task.is_coupled("terminal")):
        particles = PARTICLES
    return _sampled(task, flow, key, particles, max(-(-samples // particles), 3))


@compiled
def _exact(task: Task, flow: Flow, key: PRNGKeyArray, sampling: Sampling) -> Cost:
    found = estimate(*centred(task, flow)[:2], key, sampling)
    return Cost(found.total, jnp.zeros(()), found.parts, found.terminal_kl)


@host_driven
def _sampled(task: Task, flow: Flow, key: PRNGKeyArray, particles: int, replicates: int) -> Cost:
    task, flow, _ = centred(task, flow)
    nodes = TIME_NODES if flow.time_knots is None else 2 * (len(flow.time_knots) - 1)
    turns, sampling = -(-nodes // (2 * INTERVALS)), Sampling(particles, min(nodes, 2 * INTERVALS))
    task, flow = on_device((task, flow.padded()))

    def once(index: Any) -> Estimate:
        return estimate(task, flow, key, sampling, Turn(index, np.int32(replicates * turns)))

    # A derivative then needs one loop, and the memory of one estimate.
    estimates = map_rows(jax.checkpoint(once) if is_tracing() else once, np.arange(replicates * turns))
    parts, terminal_kl = jax.tree.map(lambda leaf: leaf.mean(), estimates)
    total, totals = estimates.total.mean(), without_gradient(estimates.total).reshape(turns, replicates).mean(axis=0)
    # Each replicate's times are a little later than the last one's. The trend that this leaves cancels in their mean.
    order = np.linspace(-1, 1, replicates, dtype=totals.dtype)
    misses = (totals - totals[0]) - order * (order @ (totals - totals[0])) / (order @ order)
    return on_device(Cost(total, misses.std(ddof=2) / replicates**0.5, parts, terminal_kl))
