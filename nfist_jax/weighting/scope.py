"""Which tasks' optimal path measure importance weights can reach, judged by what their functions depend on.

As a function of the drift v, the running cost must be

    W + p . v + c |v|^2 / 2,

with a constant c. W may read the whole population. But p may read only its mean, and in a term without the position.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import Point, Scalar, with_numpy_semantics
from nfist_jax.base.compiling import memoised, split_call
from nfist_jax.objective.task_side import Agents, running_costs, sum_costs
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

CONTROL_COST_REFUSAL = "the control's cost is not c |u|^2 / 2, with one c for all axes, positions, times and densities"


class WeightingScope(NamedTuple):
    """Why the task is refused, if it is, and whether its running cost or drift reads the population."""

    refusal: str | None
    is_mean_field: bool = False


def _depends_on(function: Callable[..., Any], example: dict[str, Any], *names: str) -> bool:
    """Return whether the result depends on any of the named arguments. If it does, `vmap` cannot leave it unbatched."""
    batched = {name: jax.tree.map(lambda x: x[None], example[name]) for name in names}
    try:
        jax.vmap(lambda arguments: function(**example | arguments), out_axes=None)(batched)
    except ValueError:
        return True
    return False


def _scope_of_running_cost(task: Task) -> WeightingScope:
    ones = jnp.ones(task.initial.dim)
    example = {
        "x": ones,
        "drift": ones,
        "mean": ones,
        "log_density": ones[0],
        "t": ones[0],
        "crowd": Agents(jnp.stack([ones, ones]), jnp.ones(2), jnp.stack([ones, ones])),
    }

    def cost(x: Point, drift: Point, log_density: Scalar, mean: Point, crowd: Agents, t: Scalar) -> Scalar:
        agent = Agents(x[None], log_density[None], drift[None])
        return sum_costs(running_costs(task, t, agent, mean, crowd if task.is_coupled() else None))

    def derivative(function: Callable[..., Any], name: str) -> Callable[..., Any]:
        """Return the directional derivative of `function` in the named argument."""
        return lambda **given: jax.jvp(lambda x: function(**given | {name: x}), (given[name],), (ones,))[1]

    momentum = derivative(cost, "drift")
    if _depends_on(derivative(momentum, "drift"), example, *example):
        return WeightingScope(CONTROL_COST_REFUSAL)
    reads_more_than_mean = _depends_on(momentum, example, "log_density", "crowd")
    if reads_more_than_mean or _depends_on(derivative(momentum, "mean"), example, "x"):
        return WeightingScope(
            "the drift or the control's cost reads the population, other than by a term in its mean alone"
        )
    return WeightingScope(None, _depends_on(cost, example, "log_density", "mean", "crowd") or task.is_coupled())


def weighting_scope(task: Task) -> WeightingScope:
    """Return whether this task's paths can be weighted. Its functions are traced once, and never run."""
    if isinstance(task, Snapshots):
        return WeightingScope("the task is Snapshots; solve a leg of it as a Bridge")
    if not task._dynamics().is_standard:
        return WeightingScope(f"the task has {type(task._dynamics()).__name__} dynamics")
    if task.order == 2 and task._walls():
        return WeightingScope("the agents have momentum, and there are solids")
    call, arrays = split_call(_scope_of_running_cost, "usual", ((task._only("drift", "running"),), {}))

    def trace_scope() -> WeightingScope:
        # A scope holds no arrays, so `eval_shape` cannot return it.
        results = []
        jax.eval_shape(with_numpy_semantics(lambda *arrays: results.append(call.on_arrays()(*arrays))), *arrays)
        return results[0]

    return memoised(("scope", call, *map(jnp.shape, arrays)), trace_scope)
