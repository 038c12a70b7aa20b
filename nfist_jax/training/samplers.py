"""Learning about a family of tasks by drawing from its sampler, before any training."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.compiling import compiled
from nfist_jax.operators.design import Design
from nfist_jax.problems.task import Task
from nfist_jax.prompts.encoder import Omissions
from nfist_jax.prompts.task_numbers import named_numbers

# A family of tasks is given by a function that draws one.
Sampler = Callable[[PRNGKeyArray], Task]

# The most draws from which a family's range is measured. So many leave some twenty beyond each of the quantiles by
# which the range is widened; far fewer would miss its edges, and more would only take time.
MOST_FAMILY_DRAWS = 4096


def first_draw(sampler: Sampler) -> Task:
    """Return one task of the family, after checking the sampler and the task's functions."""
    if not callable(sampler):
        raise ValueError(
            f"sample_task must be a function from a key to a task, or a list of them, but is {sampler!r:.60}"
        )
    task = sampler(jax.random.key(0))
    if not isinstance(task, Task):
        raise ValueError(f"sample_task must return a task such as Control or Bridge, but returned {task!r:.60}")
    task.check_functions()
    return task


def _draw_keys(count: int) -> PRNGKeyArray:
    return jax.random.split(jax.random.key(0), count)


def map_over_draws(function: Callable[[Task], Any], sampler: Sampler, design: Design) -> Any:
    """Return `function` of the summaries of many draws, stacked on the first axis. Large tasks get fewer draws.

    It raises if any draw is invalid, or if most have a shape that their summary leaves out.
    """
    task_size = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(sampler, jax.random.key(0))))
    keys = _draw_keys(int(np.clip(2**20 // task_size, 64, MOST_FAMILY_DRAWS)))

    def evaluate(key: PRNGKeyArray) -> tuple[Any, Any, Omissions]:
        task = sampler(key)
        summary, omissions = design.summarise(task)
        return function(summary), task._valid(), omissions

    values, is_valid, omissions = jax.device_get(compiled(jax.vmap(evaluate), run_length="brief")(keys))
    if not is_valid.all():
        try:
            sampler(keys[np.argmin(is_valid)])._check()
        except ValueError as error:
            raise ValueError(f"the family draws invalid tasks ({np.mean(~is_valid):.1%} of them): {error}") from None
    for name, flags in omissions.items():
        if np.mean(flags) > 0.5:
            raise ValueError(f"in this family {name}, which an operator cannot read; use a Mixture, or solve each task")
    return values


def require_fixed_solids(samplers: list[Sampler], design: Design) -> None:
    """Refuse solids that differ within a family or between families, since one first guess must serve them all."""
    if first_draw(samplers[0])._walls() is None:
        return
    traits = [map_over_draws(design.traits, sampler, design) for sampler in samplers]
    varied = [name for name in traits[0] if np.ptp(np.concatenate([family[name] for family in traits]), axis=0).any()]
    for name in ("obstacles", "clearance"):
        if any(trait.startswith(name) for trait in varied):
            raise ValueError(f"the family varies its {name}, but an operator needs fixed solids; use solve with near")


def central_draw(sampler: Sampler, design: Design) -> Task:
    """Return the one of many draws whose numbers are nearest to the family's mean."""
    arrays = map_over_draws(named_numbers, sampler, design).values()
    numbers = np.hstack([array.reshape(len(array), -1) for array in arrays]).astype(float)
    distances = np.sum(((numbers - numbers.mean(axis=0)) / (numbers.std(axis=0) + 1e-30)) ** 2, axis=1)
    return sampler(_draw_keys(len(numbers))[distances.argmin()])
