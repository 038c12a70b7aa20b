"""The coupling flow that a task's prompt gives before any network has bent it."""

from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.flow.stack import CouplingStack
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt
from nfist_jax.prompts.table import reading_of

MOST_DENSE_AXES = 512


@quickly_compiled
def _blank(task: Task) -> CouplingStack:
    reading = reading_of(task)
    return (reading.proportioned(reading.prompt()) if reading.is_symmetric() else general_prompt(task)).blank_flow()


def blank_flow(task: Task) -> CouplingStack:
    dim = task.initial.dim
    if dim > MOST_DENSE_AXES and not reading_of(task).is_symmetric():
        raise ValueError(f"this task can be optimised in up to {MOST_DENSE_AXES} dimensions, but has {dim}")
    return _blank(task._only())
