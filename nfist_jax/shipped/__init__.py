"""The pretrained operators. Each is two plain files, which load at once and keep installed paths short."""

import functools
import json
from pathlib import Path

import numpy as np

from nfist_jax.base.compiling import SHIPPED_VALUES
from nfist_jax.base.files import atomic_replacement
from nfist_jax.operators.operator import Operator, require_task
from nfist_jax.problems.task import Task
from nfist_jax.storage.operators import deserialise_operator, serialise_operator

SHIPPED_NAMES = ("control", "bridge", "systemic-risk", "planning")
SHIPPED_FOLDER = Path(__file__).parent


@functools.cache
def pretrained(name: str) -> Operator:
    """A shipped operator. `nfist operators` lists what each covers.

    Args:
        name: `"control"`, `"bridge"`, `"systemic-risk"` or `"planning"`.

    Returns:
        The `Operator`.

    Examples:
        >>> bool(nf.pretrained("systemic-risk")(nf.SystemicRisk(nf.Gaussian(0.0, std=1.0))).in_range)
        True
    """
    if name not in SHIPPED_NAMES:
        raise ValueError(f"name must be one of {', '.join(map(repr, SHIPPED_NAMES))}, but is {name!r}")
    with np.load(SHIPPED_FOLDER / f"{name}.npz") as arrays:
        operator = deserialise_operator(json.loads((SHIPPED_FOLDER / f"{name}.json").read_bytes()), dict(arrays))
    static_values = operator._design, operator._coverage, operator._check_result
    SHIPPED_VALUES.extend(value for value in static_values if value)
    return operator


def ship(operator: Operator, name: str) -> None:
    """Replace the files of the shipped operator with this name."""
    description, arrays = serialise_operator(operator)
    with atomic_replacement(SHIPPED_FOLDER / f"{name}.npz") as file:
        np.savez(file, allow_pickle=False, **arrays)
    with atomic_replacement(SHIPPED_FOLDER / f"{name}.json") as file:
        file.write_text(json.dumps(description) + "\n", encoding="utf-8")


def choose_operator(task: Task, chosen: Operator | None) -> Operator | None:
    """Return the operator that the caller chose, or else the shipped one for the task's problem, if there is one."""
    require_task(task)
    if chosen is not None and not isinstance(chosen, Operator):
        raise ValueError(f"operator must come from pretrained, train or load, but is {chosen!r:.60}")
    if chosen is None and task.name in SHIPPED_NAMES and task._dynamics().is_standard:
        return pretrained(task.name)
    return chosen
