"""The cost as it is reported: the mean of R replicate estimates J_r, with its standard error.

    total = mean of J_r,    stderr^2 = sum of e_r^2 / (R (R - 2)),

where e_r are the residuals of the J_r about a straight line in r. Each replicate's times are a little later than the
previous one's. That leaves a trend in the J_r, which cancels in their mean, and so is no part of the error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.control_flow import host_driven, map_rows, without_gradient
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import BATCH_DRAWS, INTERVALS, TIME_NODES
from nfist_jax.flow.base import Flow
from nfist_jax.objective.estimate import CostEstimate, SamplingRule, ShiftIndex, estimate_once, exact_sampling
from nfist_jax.objective.process import in_local_coordinates
from nfist_jax.problems.task import Task

# The replicates that a standard error is taken from. Fewer would leave it few degrees of freedom, and more would leave
# each replicate few particles.
COST_REPLICATES = 8


class Cost(NamedTuple):
    """`total` is the sum of `parts`, and `stderr` its Monte Carlo error. `terminal_kl` is `None` without a target."""

    total: Scalar
    stderr: Scalar
    parts: dict[str, Scalar]
    terminal_kl: Scalar | None


def cost_of(task: Task, flow: Flow, key: PRNGKeyArray, samples: int, replicates: int = COST_REPLICATES) -> Cost:
    """Estimate the cost from at least `samples` particles at each time, in about so many `replicates`."""
    sampling = exact_sampling(task, flow)
    if sampling is not None:
        return _exact_cost(task, flow, key, sampling)
    least_particles = -(-samples // replicates)
    # A power of two, so that similar sizes share a kernel.
    particles = max(2, 1 << (least_particles - 1).bit_length())
    if particles > BATCH_DRAWS and not (task.is_coupled() or task.is_coupled("terminal")):
        particles = BATCH_DRAWS
    # The line through the replicates takes two degrees of freedom.
    replicates = max(-(-samples // particles), 3)
    return _sampled_cost(task, flow, key, particles, replicates)


@compiled
def _exact_cost(task: Task, flow: Flow, key: PRNGKeyArray, sampling: SamplingRule) -> Cost:
    task, flow, _ = in_local_coordinates(task, flow)
    exact = estimate_once(task, flow, key, sampling)
    return Cost(exact.total, jnp.zeros(()), exact.parts, exact.terminal_kl)


@host_driven
def _sampled_cost(task: Task, flow: Flow, key: PRNGKeyArray, particles: int, replicates: int) -> Cost:
    task, flow, _ = in_local_coordinates(task, flow)
    nodes = TIME_NODES if flow.time_knots is None else 2 * (len(flow.time_knots) - 1)
    # A replicate that needs more times than one estimate takes is the mean of several, whose times interleave.
    most_nodes = 2 * INTERVALS
    estimates_per_replicate = -(-nodes // most_nodes)
    estimate_count = replicates * estimates_per_replicate
    sampling = SamplingRule(particles, min(nodes, most_nodes))
    task, flow = on_device((task, flow.padded()))

    def estimate_at(index: Array) -> CostEstimate:
        return estimate_once(task, flow, key, sampling, ShiftIndex(index, np.int32(estimate_count)))

    # With checkpointing, a derivative needs one loop, and the memory of one estimate.
    estimates = map_rows(jax.checkpoint(estimate_at) if is_tracing() else estimate_at, np.arange(estimate_count))
    parts, terminal_kl = jax.tree.map(lambda leaf: leaf.mean(), estimates)
    mean_total = estimates.total.mean()
    totals = without_gradient(estimates.total).reshape(estimates_per_replicate, replicates).mean(axis=0)
    return on_device(Cost(mean_total, _detrended_stderr(totals), parts, terminal_kl))


def _detrended_stderr(totals: Array) -> Scalar:
    """Return the standard error of the mean of `totals`, from their scatter about a least-squares line."""
    ramp = np.linspace(-1, 1, len(totals), dtype=totals.dtype)
    deviations = totals - totals[0]
    residuals = deviations - ramp * (ramp @ deviations) / (ramp @ ramp)
    return residuals.std(ddof=2) / len(totals) ** 0.5
