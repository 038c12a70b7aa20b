"""A solution or a fit as a plain description, which JSON can hold, and named arrays.

The description is a tree. Its nodes are plain values, lists for tuples, and objects with one of these keys:

    "array"        the name of an array
    "empty"        the shape of an array with no entries
    "table"        a dictionary
    "type"         a kind of part in `layout.py`, with its "fields"
    "function"     the paper's conditioner
    "own problem"  the name of a task whose code is not stored, with its laws and fingerprint as "parts"
"""

from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import is_concrete
from nfist_jax.base.record import Record
from nfist_jax.learning.fit import Fit
from nfist_jax.learning.unknowns import learnt_leaves, with_learnt_leaves
from nfist_jax.operators.paper import apply_paper_conditioner
from nfist_jax.problems.smooth_drift import SmoothField, smooth_field
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution
from nfist_jax.storage.folders import Arrays
from nfist_jax.storage.layout import LAYOUT, NAMES
from nfist_jax.storage.task_identity import (
    matching_task,
    require_same_along_paths,
    task_fingerprint,
    values_along_paths,
)


def _serialise(node: Any, arrays: Arrays) -> Any:
    """Return the description of a node, and add its arrays to `arrays`."""
    if node is None or isinstance(node, str | float | int):
        return node
    if node is apply_paper_conditioner:
        return {"function": "the paper's conditioner"}
    if isinstance(node, jax.Array | np.ndarray):
        if not node.size:  # Orbax stores no empty array.
            return {"empty": list(node.shape)}
        name = f"array{len(arrays)}"
        arrays[name] = np.asarray(node)
        return {"array": name}
    if type(node) is tuple:
        return [_serialise(child, arrays) for child in node]
    if isinstance(node, dict):
        return {"table": {name: _serialise(child, arrays) for name, child in node.items()}}
    if type(node) not in NAMES:
        if not isinstance(node, Task):
            raise TypeError(f"a {type(node).__name__} cannot be stored until it is listed in storage/layout.py")
        return {"own problem": node.name, "parts": _serialise((node.named_laws(), task_fingerprint(node)), arrays)}

    stored_type = NAMES[type(node)]
    fields = {name: _serialise(getattr(node, field), arrays) for name, field in LAYOUT[stored_type].fields.items()}
    if isinstance(node, Snapshots) and node.drift is not None:
        drift_params = node.params if node.drift is smooth_field else learnt_leaves(node.params)
        fields["drift"] = _serialise(drift_params, arrays)
    return {"type": stored_type, "fields": fields}


def _deserialise(node: Any, arrays: Arrays, task: Task | None) -> Any:
    """Return the value that a node describes. The caller's `task` supplies the functions that are not stored."""
    if isinstance(node, list):
        return tuple(_deserialise(child, arrays, task) for child in node)
    if not isinstance(node, dict):
        return node
    if "function" in node:
        return apply_paper_conditioner
    if "array" in node:
        return jax.device_put(arrays[node["array"]])
    if "empty" in node:
        return jax.device_put(np.zeros(node["empty"]))
    if "own problem" in node:
        laws, fingerprint = _deserialise(node["parts"], arrays, task)
        return matching_task(task, node["own problem"], laws, fingerprint)
    if "table" in node:
        return {name: _deserialise(child, arrays, task) for name, child in node["table"].items()}

    stored_fields = {name: _deserialise(child, arrays, task) for name, child in node["fields"].items()}
    part_class, field_names = LAYOUT[node["type"]]
    fields = {field: stored_fields[name] for name, field in field_names.items()}
    if not issubclass(part_class, Record):
        return part_class(**fields)
    # A record's constructor takes a user's arguments, which are not its fields.
    record = object.__new__(part_class)
    vars(record).update(fields)
    drift_params = stored_fields.get("drift")
    return record if drift_params is None else _with_drift(record, drift_params, task)


def _with_drift(snapshots: Any, stored_params: Any, task: Task | None) -> Snapshots:
    """Give the snapshots the caller's drift, with the parameters that a fit stored. A smooth field needs no caller."""
    if isinstance(stored_params, SmoothField):
        return snapshots.with_drift(smooth_field, stored_params)
    if not isinstance(task, Snapshots) or task.drift is None:
        raise ValueError("these Snapshots have a drift, whose code is not stored; give them as load(path, task=task)")
    stored_shapes = {name: leaf.shape for name, leaf in stored_params.items()}
    given_shapes = {name: leaf.shape for name, leaf in learnt_leaves(task.params).items()}
    if stored_shapes != given_shapes:
        raise ValueError(
            f"task differs from the stored one, whose params have the shapes {stored_shapes}; give that one"
        )
    params = with_learnt_leaves(task.params, [stored_params[name] for name in given_shapes])
    return snapshots.with_drift(task.drift, params).frozen()


def serialise_answer(answer: Solution | Fit) -> tuple[Any, Arrays]:
    """Return the description and the arrays of a solution or a fit."""
    if not is_concrete(answer):
        raise ValueError("a solution or a fit cannot be saved under jit, vmap or grad; return it first")
    solution = answer._solution if isinstance(answer, Fit) else answer
    if solution.in_range.ndim and getattr(solution._task, "_drifting", None):
        raise ValueError("a batch of Snapshots with drifts cannot be saved as one; save each by itself")
    arrays: Arrays = {}
    description = _serialise(answer, arrays)
    description["visited"] = _serialise(values_along_paths(solution), arrays)
    return description, arrays


def deserialise_answer(description: Any, arrays: Arrays, task: Task | None) -> Any:
    """Return the solution or the fit that a description in the current format holds."""
    answer = _deserialise(description, arrays, task)
    if task is not None and task.name != answer._task.name:
        raise ValueError(f"this solution is of a {answer._task.name!r} task, but task is {task.name!r}; omit task")
    if saved_values := _deserialise(description.get("visited"), arrays, None):
        require_same_along_paths(answer._task, saved_values)
    return answer
