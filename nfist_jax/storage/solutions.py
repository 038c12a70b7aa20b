"""A solution as a plain description and named arrays. The description names only the types in one fixed table."""

import dataclasses
from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import conventions, floats, is_concrete
from nfist_jax.base.compiling import compiled
from nfist_jax.base.record import Record
from nfist_jax.flow import bridges, couplings, curves, geometry, product, ridge, stack, streams
from nfist_jax.measures import Cloud, Gaussian, Mixture
from nfist_jax.measures.mixture import Wells
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.operators.paper import condition
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.control import Control
from nfist_jax.problems.planning import Planning
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import named_numbers
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution
from nfist_jax.storage.folders import Arrays

# These names, and their fields' names and meanings, are the stored format.
TYPES: dict[str, Any] = {
    kind.__name__: kind
    for group in (
        (Solution, Bridge, Control, Planning, Snapshots, SystemicRisk),
        (Cloud, Gaussian, Mixture, Wells, Occupancy, Polygon, Homing),
        (stack.Stack, stack.Weights, ridge.RidgeWeights, geometry.Frame, geometry.Sites, curves.Clock),
        (product.Product, couplings.Couplings, streams.Streams, bridges.Bridges, bridges.Normals, bridges.Bends),
    )
    for kind in group
}


def _fingerprint(task: Task) -> dict[str, jax.Array]:
    """The numbers of a task beside its laws, and its functions' values at test points."""
    own = {
        name: value
        for name, value in named_numbers(task).items()
        if name.partition(".")[0] not in (*task._measures(), "_origin")
    }
    return own | reading_of(task).function_traits()


fingerprint = compiled(_fingerprint, use="brief")


def _encoded(node: Any, arrays: Arrays) -> Any:
    if node is None or isinstance(node, str):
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
    if TYPES.get(type(node).__name__) is not type(node):
        return {"own problem": node._name, "parts": _encoded((node._measures(), fingerprint(node)), arrays)}
    fields = node._fields() if isinstance(node, Record) else node._asdict()
    return {"type": type(node).__name__, "fields": {name: _encoded(each, arrays) for name, each in fields.items()}}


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
    kind = TYPES[node["type"]]
    if not issubclass(kind, Record):
        return kind(**fields)
    record = object.__new__(kind)
    vars(record).update({field.name: fields.get(field.name, field.default) for field in dataclasses.fields(kind)})
    return record


@conventions
def _own_task(name: str, task: Task | None, measures: dict[str, Any], saved: dict[str, Any]) -> Task:
    """The caller's task, with the laws as the flow read them."""
    if task is None:
        raise ValueError(
            f"this solution is of a {name!r} task, whose code is not stored; give it as load(path, task=task)"
        )
    if task._name != name or task.initial.dim != measures["initial"].dim or task._measures().keys() != measures.keys():
        raise ValueError(f"task must be the {name!r} task that was solved, in {measures['initial'].dim} dimensions")
    task = task._frozen()
    given = fingerprint(task)
    for part, law in measures.items():
        if type(law) is type(ours := getattr(task, part)) is Gaussian:
            given[part], saved[part] = (np.r_[each.mean, np.diag(each._covariance())] for each in (ours, law))
    for part in saved | given:
        old, new = (floats(each.get(part, np.nan)) for each in (saved, given))
        if old.shape != new.shape or not np.allclose(old, new, rtol=1e-3, atol=1e-5 * np.abs(old).max(initial=0)):
            raise ValueError(f"task differs from the one that was solved, in {part}; give that one, or solve again")
    return task._replace(**measures)


def stored_solution(solution: Solution) -> tuple[Any, Arrays]:
    if not is_concrete(solution):
        raise ValueError("a solution cannot be saved under jit, vmap or grad; return it first")
    arrays: Arrays = {}
    return _encoded(solution, arrays), arrays


def restored_solution(description: Any, arrays: Arrays, task: Task | None) -> Solution:
    solution = _decoded(description, arrays, task)
    if task is not None and task._name != solution._task._name:
        raise ValueError(f"this solution is of a {solution._task._name!r} task, but task is {task._name!r}; omit task")
    return solution
