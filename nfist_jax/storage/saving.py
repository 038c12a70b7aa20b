"""`save` and `load`, for operators, solutions and fits."""

import os
from typing import Any

import jax

from nfist_jax.base.devices import wait_for_all_processes
from nfist_jax.base.warning import warn
from nfist_jax.learning.fit import Fit
from nfist_jax.operators.operator import Operator, require_task
from nfist_jax.problems.scaling_advice import rounding_advice
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution
from nfist_jax.storage import folders
from nfist_jax.storage.migrations import migrated
from nfist_jax.storage.operators import deserialise_operator, serialise_operator
from nfist_jax.storage.solutions import deserialise_answer, serialise_answer


def save(operator: Operator | Solution | Fit, path: str | os.PathLike[str]) -> None:
    """Write an operator, or a solution or a fit with its task, to a folder with a format version and no pickle.

    An older one of the same kind there is replaced whole, and other files beside it stay. Any other folder that is
    not empty is refused. On several hosts, every process calls it, and it returns once the folder is there for all.

    Args:
        operator: An `Operator`, a `Solution` or a `Fit`.
        path: The folder.

    Examples:
        >>> nf.save(solution, folder / "bridge")
    """
    if not isinstance(operator, Operator | Solution | Fit):
        raise ValueError(f"save takes an operator or a solution, or a fit, but was given {operator!r:.60}")
    try:
        if jax.process_index() == 0:
            _write(operator, path)
    finally:
        wait_for_all_processes("nfist save")


def _write(value: Operator | Solution | Fit, path: str | os.PathLike[str]) -> None:
    if isinstance(value, Operator):
        folders.write(path, "operator", *serialise_operator(value))
    else:
        folders.write(path, "fit" if isinstance(value, Fit) else "solution", *serialise_answer(value))


def load(path: str | os.PathLike[str], *, task: Task | None = None) -> Any:
    """Read what `save` wrote, in this release or an earlier one.

    Args:
        path: The folder.
        task: The task again, if it has functions of yours, since those are not stored. For `Snapshots` with a drift,
            the stored `params` take the place of the task's.

    Returns:
        The `Operator`, the `Solution` or the `Fit`.

    Examples:
        >>> nf.save(nf.pretrained("bridge"), folder / "operator")
        >>> type(nf.load(folder / "operator")).__name__
        'Operator'
    """
    kind = folders.manifest_entry(path, "kind")
    if kind not in ("solution", "fit"):
        return deserialise_operator(*folders.read(path, "operator"))
    if task is not None:
        require_task(task)
    description, arrays = folders.read(path, kind)
    if kind == "fit":
        return deserialise_answer(description, arrays, task)
    version = folders.manifest_entry(path, "format")
    # A migration may drop the values along the paths, which are not one of the solution's fields.
    description = {"visited": description.get("visited")} | migrated(description, arrays, version)
    solution = deserialise_answer(description, arrays, task)
    is_batch = solution.in_range.ndim > 0
    precision_warning = None if is_batch else rounding_advice(solution._task)
    if precision_warning:
        warn(precision_warning)
    return solution
