"""The untrained coupling flow of a task: its prompt's interpolant and sites, with zero weights."""

from typing import Final

from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.flow.stack import CouplingStack
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt
from nfist_jax.prompts.table import encoder_for

# The general prompt holds dense matrices, which limits its dimension.
MOST_GENERAL_PROMPT_AXES: Final = 512


def _has_symmetric_solution(task: Task) -> bool:
    """Return whether the solution has the symmetries of the task's laws and costs, which other dynamics may break."""
    return encoder_for(task).is_symmetric() and task._dynamics().is_standard


@quickly_compiled
def _untrained_flow(task: Task) -> CouplingStack:
    encoder = encoder_for(task)
    prompt = encoder.with_proportions(encoder.prompt()) if _has_symmetric_solution(task) else general_prompt(task)
    return prompt.initial_flow()


def untrained_flow(task: Task) -> CouplingStack:
    """Return the coupling flow from which a direct solve of the task starts."""
    dim = task.initial.dim
    if dim > MOST_GENERAL_PROMPT_AXES and not _has_symmetric_solution(task):
        raise ValueError(f"this task can be optimised in up to {MOST_GENERAL_PROMPT_AXES} dimensions, but has {dim}")
    return _untrained_flow(task._only())
