"""Which tasks have an optimal law that weights can reach, told from how their functions are written."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import Point, with_numpy_semantics
from nfist_jax.base.compiling import memoised, split_call
from nfist_jax.objective.task_side import Agents, running_costs, total
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

EVEN_COST = "the control's cost is not c |u|^2 / 2, with one c for all axes, places, times and densities"


class Scope(NamedTuple):
    """Why the task is refused, if it is; and whether its running cost or drift reads the population."""

    refusal: str | None
    is_mean_field: bool = False


def _reads(function: Callable[..., Any], example: dict[str, Any], *names: str) -> bool:
    """Whether the result depends on any of the named arguments, which `vmap` can tell."""

    def of_some(some: dict[str, Any]) -> Any:
        return function(**example | some)

    try:
        jax.vmap(of_some, out_axes=None)({name: jax.tree.map(lambda x: x[None], example[name]) for name in names})
    except ValueError:
        return True
    return False


def _scope_of(task: Task) -> Scope:
    def cost(x: Point, drift: Point, log_density: Any, mean: Point, crowd: Agents, t: Any) -> Any:
        agent = Agents(x[None], log_density[None], drift[None])
        return total(running_costs(task, t, agent, mean, crowd if task.is_coupled() else None))

    def along(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        return lambda **given: jax.jvp(lambda x: function(**given | {name: x}), (given[name],), (point,))[1]

    point = jnp.ones(task.initial.dim)
    example: dict[str, Any] = dict.fromkeys(["x", "drift", "mean"], point) | dict.fromkeys(
        ["log_density", "t"], point[0]
    )
    example["crowd"] = Agents(jnp.stack([point, point]), jnp.ones(2), jnp.stack([point, point]))
    momentum = along(cost, "drift")
    if _reads(along(momentum, "drift"), example, *example):
        return Scope(EVEN_COST)
    if _reads(momentum, example, "log_density", "crowd") or _reads(along(momentum, "mean"), example, "x"):
        return Scope("the drift or the control's cost reads the population, other than by a term in its mean alone")
    return Scope(None, _reads(cost, example, "log_density", "mean", "crowd") or task.is_coupled())


def scope_of(task: Task) -> Scope:
    if isinstance(task, Snapshots):
        return Scope("the task is Snapshots; solve a leg of it as a Bridge")
    if not task._dynamics().is_standard:
        return Scope(f"the task has {type(task._dynamics()).__name__} dynamics")
    if task.order == 2 and task._walls():
        return Scope("the agents have momentum, and there are solids")
    call, arrays = split_call(_scope_of, "usual", ((task._only("drift", "running"),), {}))

    def traced() -> Scope:
        found = []
        jax.eval_shape(with_numpy_semantics(lambda *arrays: found.append(call.on_arrays()(*arrays))), *arrays)
        return found[0]

    return memoised(("scope", call, *map(jnp.shape, arrays)), traced)
