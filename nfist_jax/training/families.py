"""An operator's training objective: the mean control cost over a batch of tasks from each family.

    L(params) = (1 / B) sum_b J(flow(params, prompt of task_b); task_b)

J is a task's own objective, so training needs no solved tasks. On particle-cloud prompts the paper's network also pays
for the variance, across particles, of the flow's final log-determinant.
"""

import functools
from collections.abc import Sequence
from typing import Any, Final, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.devices import shard_batch
from nfist_jax.base.inputs import as_count
from nfist_jax.objective.estimate import SamplingRule, exact_sampling, noiseless_sampling
from nfist_jax.objective.loss import TARGET_PENALTY, flow_loss
from nfist_jax.operators.design import Design
from nfist_jax.operators.streams import FAMILY_GUESS, deserialise_guess, predict_streams
from nfist_jax.problems.control import Control
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.task_numbers import standardised_numbers
from nfist_jax.training.critic import control_variate_cost
from nfist_jax.training.samplers import Sampler
from nfist_jax.training.streams import streams_objective

# The documented defaults of `train`: the tasks in a step for each family, and the particles for each task.
DEFAULT_TASK_BATCH: Final = 8
QUADRATIC_TASK_BATCH: Final = 64
PAPER_TASK_BATCH: Final = 16
DEFAULT_TRAINING_PARTICLES: Final = 64
PAPER_TRAINING_PARTICLES: Final = 100
# The paper's grid in time.
PAPER_TRAINING_NODES: Final = 16
# The default tasks in a step for a network with streams. Each costs a step of descent on all its streams, so a much
# larger batch would be slow, and a single task would give a noisy gradient.
STREAMS_TASK_BATCH = 4
# The weight of the variance of the log-determinant. Without it the flow can lower its estimated cost by expanding
# particle by particle, and a large one would forbid the uneven changes of volume that a task needs.
LOG_DET_VARIANCE_WEIGHT = 0.1
# The name of the critic's weights, which train beside the operator's and are then dropped.
CRITIC: Final = "critic"


class Family(NamedTuple):
    """A family of tasks, with the number of them in each step, and how each one's cost is estimated."""

    sampler: Sampler
    batch: int
    sampling: SamplingRule


def _default_batch(design: Design, task: Task) -> int:
    if design.network == "streams":
        return STREAMS_TASK_BATCH
    if design.network == "paper":
        return PAPER_TASK_BATCH
    if design.network == "affine" or (design.network == "symmetric" and task.is_quadratic()):
        return QUADRATIC_TASK_BATCH
    return DEFAULT_TASK_BATCH


def _sampling(design: Design, task: Task, particles: int | None) -> SamplingRule:
    if particles is not None:
        particles = as_count(particles, "particles")
    if design.network == "affine":
        return noiseless_sampling(task)
    if design.network == "paper":
        return SamplingRule(particles or PAPER_TRAINING_PARTICLES, PAPER_TRAINING_NODES, "differences")
    return SamplingRule(particles or DEFAULT_TRAINING_PARTICLES, encoder_for(task).time_nodes)


def build_families(
    samplers: list[Sampler], tasks: list[Task], design: Design, batch: int | Sequence[int] | None, particles: int | None
) -> list[Family]:
    """Return a family for each sampler, from the arguments of `train`. `tasks` holds one draw from each."""
    if batch is None:
        batch = [_default_batch(design, task) for task in tasks]
    batches = list(batch) if isinstance(batch, Sequence) else [batch] * len(samplers)
    if len(batches) != len(samplers):
        raise ValueError(f"batch has {len(batches)} numbers for {len(samplers)} families; give one, or one a family")
    sampling = _sampling(design, tasks[0], particles)
    return [Family(sampler, as_count(size, "batch"), sampling) for sampler, size in zip(samplers, batches, strict=True)]


def prompt_task(task: Task, key: PRNGKeyArray, cloud_points: int | None, capacity: int) -> tuple[Task, Task]:
    """Return the task that the operator is shown, with `cloud_points` samples in place of each law, and its summary."""
    shown = task if cloud_points is None else encoder_for(task).with_sampled_laws(key, cloud_points)
    return shown, shown._summary(capacity)[0]


def has_critic(task: Task, design: Design) -> TypeGuard[Control]:
    """Return whether the task's cost is estimated with the learnt control variate."""
    return design.network == "symmetric" and isinstance(task, Control) and encoder_for(task).site_count() > 0


def _task_loss(design: Design, family: Family, cloud_points: int | None, params: Any, key: PRNGKeyArray) -> Scalar:
    """Draw one task from the family, and return the objective of the network's answer to it."""
    task_key, cloud_key, loss_key = jax.random.split(key, 3)
    task = family.sampler(task_key)
    summary, _ = design.summarise(task)
    if design.network == "streams":
        fitted_task, streams, constraints = predict_streams(params, task, standardised_numbers(summary, design.varying))
        navigation = deserialise_guess(params[FAMILY_GUESS]).navigation
        return streams_objective(fitted_task, streams, constraints, navigation, loss_key)

    flow = design.coupling_flow(params, *prompt_task(task, cloud_key, cloud_points, design.capacity))
    if has_critic(summary, design):
        return control_variate_cost(
            params[CRITIC], summary, flow, loss_key, family.sampling.particles, family.sampling.nodes
        )
    sampling = exact_sampling(summary, flow) or family.sampling
    task_cost, target_cost, terminal = flow_loss(summary, flow, loss_key, sampling, TARGET_PENALTY)
    assert terminal.particles is not None
    log_det_penalty = LOG_DET_VARIANCE_WEIGHT * jnp.var(terminal.particles.log_dets) if design.reads_clouds else 0
    return task_cost + target_cost + log_det_penalty


def mean_objective(
    design: Design, families: list[Family], cloud_points: int | None, params: Any, key: PRNGKeyArray
) -> Scalar:
    """Return the mean objective over one batch of tasks from each family."""
    total = jnp.zeros(())
    for index, family in enumerate(families):
        keys = shard_batch(jax.random.split(jax.random.fold_in(key, index), family.batch))
        total += jnp.sum(jax.vmap(functools.partial(_task_loss, design, family, cloud_points, params))(keys))
    return total / sum(family.batch for family in families)
