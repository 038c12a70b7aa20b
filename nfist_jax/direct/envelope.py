"""A descent under `jit`, `vmap` or `grad`, whose cost has the optimum's gradient by the envelope theorem.

For a cost `J` of the streams' free parameters `z` and the task's numbers `a`, with the minimiser `z*(a)`,

    d/da J(z*(a), a) = dJ/da at a fixed z = z*(a),   because dJ/dz = 0 there.

So no gradient passes through the steps. After them the streams' shapes and weights are constants, and only what the
task's constraints fix follows it: the streams' ends, and their distance from the solids.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.derivatives import with_derivative_of
from nfist_jax.direct.axes import product_attempt
from nfist_jax.direct.driver import descend
from nfist_jax.direct.method import Attempt, Budget
from nfist_jax.direct.stream_descent import streams_attempt, with_nodes
from nfist_jax.direct.verdict import findings_of, has_no_doubt, judge
from nfist_jax.direct.warm_start import (
    StartingStreams,
    ends_moved_far,
    inherited_navigation,
    move_ends,
    solids_cover_streams,
    starting_streams,
)
from nfist_jax.measures import Measure
from nfist_jax.objective.task_side import Agents, running_costs, terminal_costs
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind
from nfist_jax.solution.solution import Solution
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.retargeting import MOST_STREAM_MISFIT
from nfist_jax.streams.shape_derivative import node_shape_derivative


def _descend_from(
    start: StartingStreams, navigation: NavigationField | None, budget: Budget, *, is_warm_start: bool
) -> Attempt:
    """Take the budget's steps from these streams. Closed-form streams have nothing to descend on, and stay."""
    task, flow, constraints, _ = start
    if isinstance(flow, ProductStreams):
        return descend(product_attempt(task, flow, constraints, is_warm_start=is_warm_start), budget)
    if flow.is_closed_form:
        return Attempt(task, flow)
    # Far from zero, float32 would lose every small step, so descent runs in local coordinates.
    origin = flow.origin
    local_task = task.moved(-origin)
    if local_task is not None:
        task, flow = local_task, flow.moved(-origin)
        navigation = None if navigation is None else navigation.moved(-origin)
    attempt = descend(streams_attempt(task, flow, navigation, constraints, is_warm_start=is_warm_start), budget)
    return attempt._replace(flow=attempt.flow._replace(origin=origin))


def _with_derivative_in_laws(task: Task, flow: Any, laws: tuple[Measure, ...]) -> Any:
    """Return the same flow, with ends that follow any change of the `laws`."""
    return move_ends(task, stop_gradient(flow), stop_gradient(laws), laws)[0]


def _with_derivative_in_solids(task: Task, flow: Streams, constant_flow: Streams) -> Streams:
    """Return the same streams, with the shape derivative of their nodes in the task's solids."""
    keep_out, curves = task.barriers(), constant_flow.leg_blocks(0)[0]
    assert keep_out is not None
    moves = node_shape_derivative(curves, constant_flow.origin, keep_out, has_free_end=task.has_free_end())
    return with_nodes(flow, flow.blocks[0].nodes[0] + moves)


def _costs_of_one_agent(task: Task) -> tuple[Any, Any]:
    """Return the costs of an arbitrary agent, since they depend on every array that the task's functions read."""
    agent = Agents(task.initial.reference_point()[None], jnp.zeros(1), jnp.ones((1, task.initial.dim)))
    return running_costs(task, task.horizon / 3, agent), terminal_costs(task, agent)


def _zero_depending_on(*trees: Any) -> Scalar:
    """Return zero, with a derivative of zero that JAX can see depends on every array in `trees`."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)]
    entries = [leaf.ravel()[0] for leaf in leaves]
    return with_derivative_of(lambda values: jnp.sum(jnp.where(False, values, 0)), jnp.zeros(()), jnp.stack(entries))


def _loose_ends_doubt(task: Task, flow: Any, near: Solution | None, budget: Budget) -> Doubt:
    """Return the doubt that the flow misses the task's laws, has lost the routes of `near`, or has an invalid task."""
    misfit = flow.misfit(stop_gradient(task).hard_laws(), budget.key)
    has_lost_routes = False
    if near is not None:
        is_covered = solids_cover_streams(*stop_gradient((task, near)))
        has_lost_routes = is_covered | ends_moved_far(*stop_gradient((flow, near)))
    return Doubt(Kind.LOOSE_ENDS, (misfit,), ~(misfit < MOST_STREAM_MISFIT) | has_lost_routes | ~task._valid())


@compiled
def traced_descent(task: Task, near: Solution | None, budget: Budget) -> Solution:
    """Take `budget.steps` steps from `near`, or else from a fan of streams, and return the judged solution."""
    start = starting_streams(task, near)
    navigation = None if near is None else inherited_navigation(*stop_gradient((task, near)))
    is_warm_start = near is not None and near._flow.kind == "streams"
    descended = _descend_from(stop_gradient(start), navigation, budget, is_warm_start=is_warm_start)
    can_have_settled = budget.steps != 0 or descended.descent is None
    constant_flow, is_settled = stop_gradient((descended.flow, descended.is_settled & can_have_settled))

    flow = with_derivative_of(_with_derivative_in_laws, constant_flow, start.task._only(), constant_flow, start.laws)
    if navigation is not None:
        flow = _with_derivative_in_solids(task, flow, constant_flow)

    doubt = _loose_ends_doubt(task, constant_flow, near, budget)
    attempt = Attempt(
        stop_gradient(start.task), constant_flow, is_settled=is_settled, navigation=navigation, doubt=doubt
    )
    findings = findings_of(judge(attempt, budget.key, budget.tolerance))
    envelope = _zero_depending_on(task, *_costs_of_one_agent(task))
    steps, converged = jnp.asarray(budget.steps, jnp.int32), has_no_doubt(findings)
    return Solution(start.task, flow, jnp.array(False), steps, converged, findings, "streams", navigation, envelope)
