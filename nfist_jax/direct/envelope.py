"""A descent under `jit`, `vmap` or `grad`, whose cost has the optimum's gradient by the envelope theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.derivatives import with_derivative_of
from nfist_jax.direct.axes import attempt_by_axes
from nfist_jax.direct.driver import descend
from nfist_jax.direct.method import Attempt, Budget
from nfist_jax.direct.nearby import Start, has_strayed, inherited_homing, is_overrun, start_for, tied_to
from nfist_jax.direct.streaming import attempt_on, with_nodes
from nfist_jax.direct.verdict import findings_of, judge
from nfist_jax.measures import Measure
from nfist_jax.objective.task_side import Agents, running_costs, terminal_costs
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind
from nfist_jax.solution.members import Solution
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import MOST_MISFIT
from nfist_jax.streams.product import Product
from nfist_jax.streams.shape_derivative import giving_way


def _descended(start: Start, homing: NavigationField | None, budget: Budget, *, is_warm: bool) -> Attempt:
    """Closed-form streams have nothing to descend on."""
    task, flow, ties, _ = start
    if isinstance(flow, Product):
        return descend(attempt_by_axes(task, flow, ties, is_warm=is_warm), budget)
    if flow.is_closed_form:
        return Attempt(task, flow)
    # Far from zero, float32 would lose every small step.
    near, origin = task.moved(-flow.origin), flow.origin
    if near is not None:
        task, flow, homing = near, flow.moved(-origin), homing and homing.moved(-origin)
    found = descend(attempt_on(task, flow, homing, ties, is_warm=is_warm), budget)
    return found._replace(flow=found.flow._replace(origin=origin))


def _tied(task: Task, flow: Any, laws: tuple[Measure, ...]) -> Any:
    return tied_to(task, stop_gradient(flow), stop_gradient(laws), laws)[0]


def _following_solids(task: Task, flow: Streams, fixed: Streams) -> Streams:
    """The same streams, with a derivative in the solids."""
    keep_out, curves = task.barriers(), fixed.leg_blocks(0)[0]
    assert keep_out is not None
    moves = giving_way(curves, fixed.origin, keep_out, has_free_end=task.has_free_end())
    return with_nodes(flow, flow.blocks[0].nodes[0] + moves)


def _costs_somewhere(task: Task) -> tuple[Any, Any]:
    """They depend on all that the task's functions read."""
    agent = Agents(task.initial.reference_point()[None], jnp.zeros(1), jnp.ones((1, task.initial.dim)))
    return running_costs(task, task.horizon / 3, agent), terminal_costs(task, agent)


def _dependence(*parts: Any) -> Scalar:
    """Zero, with a derivative of zero that JAX can see depends on every array in `parts`."""
    leaves = [leaf for leaf in jax.tree.leaves(parts) if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)]
    firsts = [leaf.ravel()[0] for leaf in leaves]
    return with_derivative_of(lambda values: jnp.sum(jnp.where(False, values, 0)), jnp.zeros(()), jnp.stack(firsts))


@compiled
def refined(task: Task, near: Solution | None, budget: Budget) -> Solution:
    """After descent the bends and weights are fixed, and only the ends follow the task.

    At an optimum the cost's derivative in them is zero, so what is left is that of the optimal cost.
    """
    start, homing = start_for(task, near), None if near is None else inherited_homing(*stop_gradient((task, near)))
    is_warm = near is not None and near._flow.kind == "streams"
    found = _descended(stop_gradient(start), homing, budget, is_warm=is_warm)
    fixed, is_steady = stop_gradient((found.flow, found.is_settled & (budget.steps != 0 or found.descent is None)))
    flow = with_derivative_of(_tied, fixed, start.task._only(), fixed, start.laws)
    if homing is not None:
        flow = _following_solids(task, flow, fixed)

    loose = fixed.misfit(stop_gradient(task).hard_laws(), budget.key)
    is_cut = near is not None and is_overrun(*stop_gradient((task, near))) | has_strayed(*stop_gradient((fixed, near)))
    doubt = Doubt(Kind.LOOSE_ENDS, (loose,), ~(loose < MOST_MISFIT) | is_cut | ~task._valid())
    attempt = Attempt(stop_gradient(start.task), fixed, is_settled=is_steady, homing=homing, doubt=doubt)
    findings = findings_of(judge(attempt, budget.key, budget.tolerance))
    envelope = _dependence(task, *_costs_somewhere(task))
    steps, converged = jnp.asarray(budget.steps, jnp.int32), findings.doubts[0, 0] == 0
    return Solution(start.task, flow, jnp.array(False), steps, converged, findings, "streams", homing, envelope)
