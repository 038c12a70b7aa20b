"""`save` and `load`."""

import os
import warnings
from typing import Any

import jax

from nfist_jax.base.devices import wait_for_all
from nfist_jax.operators.operator import Operator, require_task
from nfist_jax.problems.precision import coarseness
from nfist_jax.problems.task import Task
from nfist_jax.solution.members import Solution
from nfist_jax.storage import folders
from nfist_jax.storage.operators import restored_operator, stored_operator
from nfist_jax.storage.solutions import restored_solution, stored_solution


def save(operator: Operator | Solution, path: str | os.PathLike[str]) -> None:
    """Write an operator, or a solution with its task, to the folder `path`.

    An older one of the same kind there is replaced whole; anything else is refused. On several hosts, every process
    calls it, and it returns once the folder is there for all.
    """
    if not isinstance(operator, Operator | Solution):
        raise ValueError(f"save takes an operator or a solution, but was given {operator!r:.60}")
    try:
        if jax.process_index() == 0 and isinstance(operator, Operator):
            folders.write(path, "operator", *stored_operator(operator))
        elif jax.process_index() == 0 and isinstance(operator, Solution):
            folders.write(path, "solution", *stored_solution(operator))
    finally:
        wait_for_all("nfist save")


def load(path: str | os.PathLike[str], *, task: Task | None = None) -> Any:
    """Read the operator or the solution that `save` wrote to the folder `path`.

    A `Problem`'s functions are not stored, so its solution needs the `task` again.
    """
    if folders.kind_at(path) != "solution":
        return restored_operator(*folders.read(path, "operator"))
    if task is not None:
        require_task(task)
    solution = restored_solution(*folders.read(path, "solution"), task, folders.format_at(path))
    if not solution.in_range.ndim and (fault := coarseness(solution._task)):
        warnings.warn(fault, stacklevel=2)
    return solution
