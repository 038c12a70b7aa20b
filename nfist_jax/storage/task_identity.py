"""Checking that the task given to `load` is the one that was solved, since a user's functions cannot be stored.

A stored solution holds the task's numbers, and its functions' values at fixed points and along the population's paths.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import as_float64, fixed_key, with_numpy_semantics
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.control_flow import map_rows
from nfist_jax.measures import Gaussian
from nfist_jax.objective.process import particles_at, process_of
from nfist_jax.problems.smooth_drift import smooth_field
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.problems.user_functions import PROBE_POINTS
from nfist_jax.problems.user_problem import Problem
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.task_numbers import named_numbers
from nfist_jax.solution.solution import Solution


@quickly_compiled
def task_fingerprint(task: Task) -> dict[str, jax.Array]:
    """Return the numbers of a task other than its laws, and its functions' values at fixed test points."""
    excluded_fields = (*task.named_laws(), "_origin")
    numbers = {
        name: value for name, value in named_numbers(task).items() if name.partition(".")[0] not in excluded_fields
    }
    barriers = task.barriers() if isinstance(task, Problem) else None
    if barriers:
        numbers["clearance"] = barriers.clearance
    if task.order > 1:
        numbers["order"] = jnp.array(task.order)
    dynamics = task._dynamics()
    if not dynamics.is_standard:
        drifts = jax.random.normal(fixed_key(), (PROBE_POINTS, task.initial.dim))
        numbers |= {"its noise": dynamics.diffusion, "its control's gain": dynamics.control(drifts, 0)}
    return numbers | encoder_for(task).function_traits()


def _require_same_values(saved: dict[str, Any], given: dict[str, Any]) -> None:
    for name in saved | given:
        old, new = (as_float64(values.get(name, np.nan)) for values in (saved, given))
        if old.shape != new.shape or not np.allclose(old, new, rtol=1e-3, atol=1e-5 * np.abs(old).max(initial=0)):
            raise ValueError(f"task differs from the one that was solved, in {name}; give that one, or solve again")


def _mean_and_variances(law: Gaussian) -> np.ndarray:
    return np.r_[law.mean, np.diag(law.covariance())]


@with_numpy_semantics
def matching_task(task: Task | None, name: str, laws: dict[str, Any], fingerprint: dict[str, Any]) -> Task:
    """Return the caller's task with the stored `laws`, which the flow read. It must match the stored `fingerprint`."""
    if task is None:
        raise ValueError(
            f"this solution is of a {name!r} task, whose code is not stored; give it as load(path, task=task)"
        )
    if task.name != name or task.initial.dim != laws["initial"].dim or task.named_laws().keys() != laws.keys():
        raise ValueError(f"task must be the {name!r} task that was solved, in {laws['initial'].dim} dimensions")
    task = task.frozen()
    saved = dict(fingerprint)
    given: dict[str, Any] = task_fingerprint(task)
    for field, saved_law in laws.items():
        given_law = getattr(task, field)
        if type(saved_law) is Gaussian and type(given_law) is Gaussian:
            given[field], saved[field] = _mean_and_variances(given_law), _mean_and_variances(saved_law)
    _require_same_values(saved, given)
    return task._replace(**laws)


def _user_functions(task: Task) -> Any:
    """Return the part of a task that holds the user's functions, as a `Problem`, or `None` if it has none."""
    if isinstance(task, Snapshots) and task._drifting is not None and task.drift is not smooth_field:
        return task._drifting._replace(horizon=task.horizon)
    return task if isinstance(task, Problem) else None


@quickly_compiled
def _function_values(task: Problem, phases: Any, points: Any, log_density: Any) -> dict[str, jax.Array]:
    return jax.vmap(task.probe)(points, log_density, phases * task.horizon)


def values_along_paths(solution: Solution) -> tuple[Any, ...] | None:
    """Return some phases, points of the population then, its log-density there, and the user's functions' values.

    It is `None` for a task with no such functions, and for a batch of solutions.
    """
    task = solution._task
    functions = _user_functions(task)
    if functions is None or solution.in_range.ndim:
        return None
    phases = np.linspace(0, 1, 33, dtype=task.horizon.dtype)
    process = process_of(task, solution._flow.padded())
    points, log_density, _ = map_rows(lambda phase: particles_at(process, fixed_key(), PROBE_POINTS, phase), phases)
    return phases, points, log_density, _function_values(functions.frozen(), phases, points, log_density)


def require_same_along_paths(task: Task, saved: tuple[Any, ...]) -> None:
    """Raise unless the task's functions give the values that `values_along_paths` recorded."""
    phases, points, log_density, saved_values = saved
    given_values = _function_values(_user_functions(task), phases, points, log_density)
    _require_same_values(*jax.tree.map(np.nan_to_num, (saved_values, given_values)))
