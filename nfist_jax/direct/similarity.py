"""The check that `near` solves a similar task: the same problem, functions and shapes, with other numbers."""

from typing import Any

import jax
import numpy as np

from nfist_jax.base.frozen import is_same_function
from nfist_jax.dynamics import require_standard
from nfist_jax.measures import Cloud, Measure
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution

UNCOMPARED_FIELDS = ("_origin", "_first_time", "_drifting", "_lacks_gamma")


def _describe_shape(value: Any) -> Any:
    """Describe what must agree: a law's count of components, and any other pytree's structure and shapes."""
    if value is None:
        return "absent"
    if isinstance(value, Cloud):
        return "a cloud"
    if isinstance(value, Measure):
        return f"a law of {np.size(getattr(value, 'weights', 1))} components"
    if isinstance(value, tuple) and any(isinstance(each, Measure) for each in value):
        return [*map(_describe_shape, value)]
    if callable(value):
        return "a function"
    leaves = jax.tree.leaves_with_path(value)
    shapes = {jax.tree_util.keystr(path): np.shape(leaf) for path, leaf in leaves if "_squares" not in str(path)}
    return f"of shape {shapes.get('', shapes)}"


def _has_same_shape(new: Any, old: Any) -> bool:
    """Compare two fields. A solution may hold a cloud as the mixture that was fitted, so a cloud matches any law."""
    if isinstance(new, tuple) and isinstance(old, tuple) and len(new) == len(old):
        return all(map(_has_same_shape, new, old))
    if isinstance(new, Cloud) and old is not None:
        return True
    return _describe_shape(new) == _describe_shape(old)


def _field_difference(new: Any, old: Any) -> str | None:
    if callable(new) and callable(old):
        return None if is_same_function(new, old) else "is another function"
    return None if _has_same_shape(new, old) else f"is {_describe_shape(old)}, and the task's is {_describe_shape(new)}"


def _first_difference(task: Task, old: Task) -> str | None:
    """Describe the first way in which the `old` task is not similar to this one, if there is any."""
    if type(old) is not type(task):
        return f"it solves a {type(old).__name__}, and the task is a {type(task).__name__}"
    if old.initial.dim != task.initial.dim:
        return f"its dimension is {old.initial.dim}, and the task's is {task.initial.dim}"
    if isinstance(task, Snapshots) and old._has_drift() != task._has_drift():
        return "only one of the two has a drift"
    if old.order != task.order:
        return f"its order is {old.order}, and the task's is {task.order}"
    if len(old.laws()) != len(task.laws()):
        return f"it has {len(old.laws())} laws, initial and target among them, and the task has {len(task.laws())}"
    for name, value in task._fields().items():
        is_inherited = name == "growth_length" and value is None
        if name in UNCOMPARED_FIELDS or is_inherited:
            continue
        if difference := _field_difference(value, getattr(old, name)):
            return f"its {name.strip('_')} {difference:.300}"
    return None


def require_similar(task: Task, near: Any) -> None:
    """Raise an error unless `near` is one solution, of a task that differs from this one only in its numbers."""
    if not isinstance(near, Solution):
        raise ValueError(f"near must be a solution, but is {near!r:.60}")
    near._require_unbatched()
    require_standard(task._dynamics(), "near")
    if difference := _first_difference(task, near._task):
        raise ValueError(f"near must be the solution of a like task, but {difference}; solve this one without near")
