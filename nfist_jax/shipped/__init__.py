"""The pretrained operators."""

import functools
from pathlib import Path

from nfist_jax.operators.operator import Operator, require_task
from nfist_jax.problems.task import Task
from nfist_jax.storage.operators import load

NAMES = ("control", "bridge", "systemic-risk", "planning")
FOLDER = Path(__file__).parent


@functools.cache
def pretrained(name: str) -> Operator:
    """A shipped operator: `"control"`, `"bridge"`, `"systemic-risk"` or `"planning"`."""
    if name not in NAMES:
        raise ValueError(f"name must be one of {', '.join(map(repr, NAMES))}, but is {name!r}")
    return load(FOLDER / name)


def operator_for(task: Task, chosen: Operator | None) -> Operator | None:
    """The operator that a caller has chosen, or else the shipped one for the task's problem, if there is one."""
    require_task(task)
    if chosen is not None and not isinstance(chosen, Operator):
        raise ValueError(f"operator must come from pretrained, train or load, but is {chosen!r:.60}")
    return pretrained(task._name) if chosen is None and task._name in NAMES else chosen
