"""A solution or a fit as a plain description and named arrays. It names only the parts in `layout.py`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import as_float64, fixed_key, is_concrete, with_numpy_semantics
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import map_rows
from nfist_jax.base.record import Record
from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.learning.members import Fit
from nfist_jax.learning.unknowns import learnt_leaves, with_leaves
from nfist_jax.measures import Gaussian
from nfist_jax.objective.process import particles_at, process_of
from nfist_jax.operators.paper import condition
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.field import Field, smooth_field
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import named_numbers
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution
from nfist_jax.storage.folders import Arrays
from nfist_jax.storage.layout import LAYOUT, NAMES


def _fingerprint(task: Task) -> dict[str, jax.Array]:
    """The numbers of a task beside its laws, and its functions' values at test points."""
    own = {
        name: value
        for name, value in named_numbers(task).items()
        if name.partition(".")[0] not in (*task.named_laws(), "_origin")
    }
    own |= {"clearance": solids.clearance} if isinstance(task, Problem) and (solids := task.barriers()) else {}
    own |= {"order": jnp.array(task.order)} if task.order > 1 else {}
    return own | reading_of(task).function_traits()


fingerprint = quickly_compiled(_fingerprint)


@quickly_compiled
def _probed(task: Problem, phases: Any, points: Any, log_density: Any) -> dict[str, jax.Array]:
    return jax.vmap(task.probe)(points, log_density, phases * task.horizon)


def _with_functions(task: Task) -> Any:
    """The part of a task that holds the user's functions, as a `Problem`; or else `None`."""
    if isinstance(task, Snapshots) and task._drifting is not None and task.drift is not smooth_field:
        return task._drifting._replace(horizon=task.horizon)
    return task if isinstance(task, Problem) else None


def _visited(solution: Solution) -> tuple[Any, ...] | None:
    """Places where the population goes, and the values of the user's functions there."""
    task, phases = solution._task, np.linspace(0, 1, 33, dtype=solution._task.horizon.dtype)
    if (functions := _with_functions(task)) is None or solution.in_range.ndim:
        return None
    process = process_of(task, solution._flow.padded())
    points, log_density, _ = map_rows(lambda phase: particles_at(process, fixed_key(), QUICK_DRAWS, phase), phases)
    return phases, points, log_density, _probed(functions.frozen(), phases, points, log_density)


def _require_same(saved: dict[str, Any], given: dict[str, Any]) -> None:
    for part in saved | given:
        old, new = (as_float64(values.get(part, np.nan)) for values in (saved, given))
        if old.shape != new.shape or not np.allclose(old, new, rtol=1e-3, atol=1e-5 * np.abs(old).max(initial=0)):
            raise ValueError(f"task differs from the one that was solved, in {part}; give that one, or solve again")


def _encoded(node: Any, arrays: Arrays) -> Any:
    if node is None or isinstance(node, str | float | int):
        return node
    if node is condition:
        return {"function": "the paper's conditioner"}
    if isinstance(node, jax.Array | np.ndarray):
        if not node.size:  # Orbax stores no empty array.
            return {"empty": list(node.shape)}
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if type(node) is tuple:
        return [_encoded(each, arrays) for each in node]
    if isinstance(node, dict):
        return {"table": {name: _encoded(each, arrays) for name, each in node.items()}}
    if type(node) not in NAMES:
        return {"own problem": node.name, "parts": _encoded((node.named_laws(), fingerprint(node)), arrays)}
    fields = LAYOUT[NAMES[type(node)]].fields
    found = {name: _encoded(getattr(node, each), arrays) for name, each in fields.items()}
    if isinstance(node, Snapshots) and node.drift is not None:
        found["drift"] = _encoded(node.params if node.drift is smooth_field else learnt_leaves(node.params), arrays)
    return {"type": NAMES[type(node)], "fields": found}


def _decoded(node: Any, arrays: Arrays, task: Task | None) -> Any:
    if isinstance(node, list):
        return tuple(_decoded(each, arrays, task) for each in node)
    if not isinstance(node, dict):
        return node
    if "function" in node:
        return condition
    if "array" in node or "empty" in node:
        return jax.device_put(arrays[node["array"]] if "array" in node else np.zeros(node["empty"]))
    if "own problem" in node:
        return _own_task(node["own problem"], task, *_decoded(node["parts"], arrays, task))
    fields = {
        name: _decoded(each, arrays, task) for name, each in node["table" if "table" in node else "fields"].items()
    }
    if "table" in node:
        return fields
    kind, names = LAYOUT[node["type"]]
    fields, drift = {field: fields[name] for name, field in names.items()}, fields.get("drift")
    if not issubclass(kind, Record):
        return kind(**fields)
    record = object.__new__(kind)
    vars(record).update(fields)
    return record if drift is None else _with_drift(record, drift, task)


def _with_drift(snapshots: Any, numbers: Any, task: Any) -> Snapshots:
    """The caller's drift with the stored numbers, which a fit has changed. A smooth field needs no function."""
    if isinstance(numbers, Field):
        return snapshots.with_drift(smooth_field, numbers)
    if not isinstance(task, Snapshots) or task.drift is None:
        raise ValueError("these Snapshots have a drift, whose code is not stored; give them as load(path, task=task)")
    ours, theirs = ({name: leaf.shape for name, leaf in each.items()} for each in (numbers, learnt_leaves(task.params)))
    if ours != theirs:
        raise ValueError(f"task differs from the stored one, whose params have the shapes {ours}; give that one")
    return snapshots.with_drift(task.drift, with_leaves(task.params, [numbers[name] for name in theirs])).frozen()


@with_numpy_semantics
def _own_task(name: str, task: Task | None, measures: dict[str, Any], saved: dict[str, Any]) -> Task:
    """The caller's task, with the laws as the flow read them."""
    if task is None:
        raise ValueError(
            f"this solution is of a {name!r} task, whose code is not stored; give it as load(path, task=task)"
        )
    if task.name != name or task.initial.dim != measures["initial"].dim or task.named_laws().keys() != measures.keys():
        raise ValueError(f"task must be the {name!r} task that was solved, in {measures['initial'].dim} dimensions")
    task = task.frozen()
    given = fingerprint(task)
    for part, law in measures.items():
        if type(law) is type(ours := getattr(task, part)) is Gaussian:
            given[part], saved[part] = (np.r_[each.mean, np.diag(each.covariance())] for each in (ours, law))
    _require_same(saved, given)
    return task._replace(**measures)


def stored(answer: Solution | Fit) -> tuple[Any, Arrays]:
    if not is_concrete(answer):
        raise ValueError("a solution or a fit cannot be saved under jit, vmap or grad; return it first")
    arrays: Arrays = {}
    solution = answer._solution if isinstance(answer, Fit) else answer
    if solution.in_range.ndim and getattr(solution._task, "_drifting", None):
        raise ValueError("a batch of Snapshots with drifts cannot be saved as one; save each by itself")
    return _encoded(answer, arrays) | {"visited": _encoded(_visited(solution), arrays)}, arrays


def restored(description: Any, arrays: Arrays, task: Task | None) -> Any:
    """From a description in today's format."""
    answer = _decoded(description, arrays, task)
    if task is not None and task.name != answer._task.name:
        raise ValueError(f"this solution is of a {answer._task.name!r} task, but task is {task.name!r}; omit task")
    if visited := _decoded(description.get("visited"), arrays, None):
        *places, values = visited
        _require_same(*jax.tree.map(np.nan_to_num, (values, _probed(_with_functions(answer._task), *places))))
    return answer
