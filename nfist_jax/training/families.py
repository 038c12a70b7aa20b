"""Families of tasks: what their draws look like, and an operator's mean objective over them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.devices import shard_batch
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.dynamics import require_standard
from nfist_jax.measures import Gaussian
from nfist_jax.objective.estimate import Sampling, exact_sampling
from nfist_jax.objective.loss import PENALTY, loss
from nfist_jax.operators.design import Design, layout_of
from nfist_jax.operators.operator import require_readable
from nfist_jax.operators.streams import GUESS, restored_guess, streams_for
from nfist_jax.problems.control import Control
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import listed_numbers, named_numbers, varying_numbers
from nfist_jax.prompts.reading import Traits
from nfist_jax.prompts.table import reading_of
from nfist_jax.training.critic import quiet_cost
from nfist_jax.training.streams import streams_objective

Sampler = Callable[[PRNGKeyArray], Task]

SURVEY_DRAWS, TESTED_DRAWS = 4096, 8
LOG_DET_WEIGHT = 0.1
# Its weights train beside the operator's, and are then dropped.
CRITIC = "critic"


class Family(NamedTuple):
    sample: Sampler
    batch: int
    sampling: Sampling


def first_draw(sample: Sampler) -> Task:
    if not callable(sample):
        raise ValueError(
            f"sample_task must be a function from a key to a task, or a list of them, but is {sample!r:.60}"
        )
    task = sample(jax.random.key(0))
    if not isinstance(task, Task):
        raise ValueError(f"sample_task must return a task such as Control or Bridge, but returned {task!r:.60}")
    task.check_functions()
    return task


def survey(sample: Sampler, read: Callable[[Task], Any], design: Design) -> Any:
    """`read` of many draws, stacked. It raises if any draw is invalid, or loses its shape to an operator."""
    size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(sample, jax.random.key(0))))
    keys = jax.random.split(jax.random.key(0), int(np.clip(2**20 // size, 64, SURVEY_DRAWS)))

    def inspect(key: PRNGKeyArray) -> tuple[Any, Any, Traits]:
        task = sample(key)
        summary, losses = design.summary(task)
        return read(summary), task._valid(), losses

    readings, valid, losses = jax.device_get(compiled(jax.vmap(inspect), run_length="brief")(keys))
    if not valid.all():
        try:
            sample(keys[np.argmin(valid)])._check()
        except ValueError as error:
            raise ValueError(f"the family draws invalid tasks ({np.mean(~valid):.1%} of them): {error}") from None
    for name, lost in losses.items():
        if np.mean(lost) > 0.5:
            raise ValueError(f"in this family {name}, which an operator cannot read; use a Mixture, or solve each task")
    return readings


def _require_seen(task: Task, surveys: list[dict[str, np.ndarray]]) -> None:
    """The paper's network has tokens only for some of a task's numbers. The others must be the same in every draw."""
    seen = reading_of(task).slotted()
    for name, first in surveys[0].items():
        is_varied = any(
            name not in each or each[name].shape[1:] != first.shape[1:] or np.any(each[name] != first[0])
            for each in surveys
        )
        if is_varied and name.partition(".")[0] not in seen:
            raise ValueError(
                f"the family varies {name}, which the paper's network never sees; fix it, "
                "or use the default architecture"
            )


def stays_gaussian(sample: Sampler) -> bool:
    """Whether some of its draws are a user's problems between Gaussians, whose costs test as quadratic."""
    tasks = (sample(jax.random.key(seed)) for seed in range(TESTED_DRAWS))
    return all(
        isinstance(task, Problem)
        and not (task.is_selfish or task.obstacles or task.order == 2)
        and all(isinstance(law, Gaussian) for law in task.laws())
        and looks_quadratic(task.frozen())
        for task in tasks
    )


def design_for(samples: list[Sampler], tasks: list[Task], network: str, reads_clouds: bool) -> Design:
    """`network` is `"paper"`, `"streams"`, `"affine"`, or `"default"` for the couplings that suit the families."""
    problems = sorted({task.name for task in tasks})
    if len(problems) > 1:
        raise ValueError(f"the families must share one problem, but they draw {' and '.join(problems)}")
    for task in tasks:
        require_standard(task._dynamics(), "an operator")
        if network != "streams":
            require_readable(task)
    capacity = max(reading_of(task).site_count() for task in tasks)
    if network == "default" and all(reading_of(task).is_symmetric() for task in tasks):
        return Design(problems[0], "symmetric", capacity, keeps_proportions=True)

    name: Any = network if network in ("streams", "affine") else "general"
    design = Design(problems[0], name, capacity)
    summaries = [design.summary(task)[0] for task in tasks]
    if network == "paper":
        if len({task.initial.dim for task in tasks}) > 1:
            raise ValueError("the paper architecture serves one dimension, but the families have several")
        _require_seen(tasks[0], [survey(sample, named_numbers, design) for sample in samples])
        return Design(problems[0], "paper", capacity, layout_of(summaries[0]), reads_clouds=reads_clouds)
    design = design._replace(layout=layout_of(summaries[0]))
    for mismatch in filter(None, map(design.mismatch, summaries)):
        raise ValueError(f"these families need an operator each, since their shapes differ: {mismatch}")
    numbers = np.concatenate([survey(sample, listed_numbers, design) for sample in samples]).astype(float)
    varying = np.flatnonzero(np.ptp(numbers, axis=0) > 0)
    rounded = [[float(f"{value:.6g}") for value in row[varying]] for row in (numbers.mean(0), numbers.std(0))]
    return design._replace(varying=tuple(zip(varying.tolist(), *rounded, strict=True)))


def prompted(task: Task, key: PRNGKeyArray, cloud_points: int | None, capacity: int) -> tuple[Task, Task]:
    """The task as the operator is shown it, and the summary of that."""
    shown = task if cloud_points is None else reading_of(task).sampled(key, cloud_points)
    return shown, shown._summary(capacity)[0]


def has_critic(task: Task, design: Design) -> TypeGuard[Control]:
    return design.network == "symmetric" and isinstance(task, Control) and reading_of(task).site_count() > 0


def _require_fixed_solids(sample: Sampler, design: Design) -> None:
    if first_draw(sample)._walls() is None:
        return
    varied = [path for path, values in survey(sample, design.traits, design).items() if np.ptp(values, axis=0).any()]
    for name in ("obstacles", "clearance"):
        if any(path.startswith(name) for path in varied):
            raise ValueError(f"the family varies its {name}, but an operator needs fixed solids; use solve with near")


def central_draw(sample: Sampler, design: Design) -> Task:
    """The one of many draws whose numbers are nearest to the family's mean. Its solids must be those of them all."""
    _require_fixed_solids(sample, design)
    named = survey(sample, named_numbers, design)
    numbers = np.hstack([each.reshape(len(each), -1) for each in named.values()]).astype(float)
    distances = np.sum(((numbers - numbers.mean(axis=0)) / (numbers.std(axis=0) + 1e-30)) ** 2, axis=1)
    return sample(jax.random.split(jax.random.key(0), len(numbers))[distances.argmin()])


def mean_objective(
    design: Design, families: list[Family], cloud_points: int | None, params: Any, key: PRNGKeyArray
) -> Scalar:
    def family_loss(family: Family, key: PRNGKeyArray) -> Scalar:
        task_key, cloud_key, loss_key = jax.random.split(key, 3)
        drawn = family.sample(task_key)
        task = design.summary(drawn)[0]
        if design.network == "streams":
            answer = streams_for(params, drawn, varying_numbers(task, design.varying))
            return streams_objective(*answer, restored_guess(params[GUESS]).homing, loss_key)
        flow = design.flow(params, *prompted(drawn, cloud_key, cloud_points, design.capacity))
        if has_critic(task, design):
            return quiet_cost(params[CRITIC], task, flow, loss_key, family.sampling.particles, family.sampling.nodes)
        own, target, end = loss(task, flow, loss_key, exact_sampling(task, flow) or family.sampling, PENALTY)
        assert end.particles is not None
        return own + target + (LOG_DET_WEIGHT * jnp.var(end.particles.log_dets) if design.reads_clouds else 0)

    total = jnp.zeros(())
    for index, family in enumerate(families):
        keys = shard_batch(jax.random.split(jax.random.fold_in(key, index), family.batch))
        total += jnp.sum(jax.vmap(functools.partial(family_loss, family))(keys))
    return total / sum(family.batch for family in families)
