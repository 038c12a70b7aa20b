"""`solve` under `jit`, `vmap` or `grad`: one pass, or a given number of steps with the envelope theorem's gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.slopes import slope_of
from nfist_jax.direct import axes, bending
from nfist_jax.direct.doubts import Doubt, Kind
from nfist_jax.direct.driver import advance
from nfist_jax.direct.method import Attempt
from nfist_jax.direct.nearby import Start, has_strayed, inherited_homing, is_overrun, start_for, tied_to
from nfist_jax.direct.streaming import WARM_PACE, OnStreams, walls_of, with_nodes
from nfist_jax.direct.verdict import is_trusted, judge
from nfist_jax.objective.dynamics import Agents, running_costs, terminal_costs
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.operators.operator import Operator
from nfist_jax.pairing.mixtures import one_pass
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import MOST_MISFIT, rebalanced
from nfist_jax.streams.product import Product
from nfist_jax.streams.yielding import giving_way

# The steps that a traced solve takes from `near`, unless `refine` says.
USUAL_STEPS = 24


def one_pass_answer(task: Task, operator: Operator | None, *, is_chosen: bool) -> Solution:
    """`is_chosen` says that the caller named the operator."""
    if operator is None:
        raise ValueError(
            f"no operator was given for this {type(task).__name__}, so under jit, vmap or grad it needs near or refine"
        )
    if isinstance(task, Bridge) and not is_chosen and not reading_of(task).is_symmetric():
        return _paired(task)
    return operator(task)


@compiled
def _paired(task: Bridge) -> Solution:
    """A cloud at the other end is read as one Gaussian."""
    summary, losses = reading_of(task).summary(0)
    weight = None if task.kl_weight is None else task.kl_weight * task.horizon
    flow = one_pass(summary.initial, summary.target, task.noise(), weight)
    misfits = [*losses.values(), *(end.misfit() for end in (summary.initial, summary.target))]
    assert flow.prices is not None
    is_exact = task._valid() & jnp.all(jnp.array(misfits) < 0.5) & jnp.all(jnp.isfinite(flow.prices))
    return Solution(summary, flow, jnp.array(False), jnp.zeros((), jnp.int32), is_exact, "streams")


def _descended(start: Start, homing: Homing | None, key: PRNGKeyArray, plan: bending.Plan) -> tuple[Any, Any]:
    """The flow, and whether it has stopped gaining. Closed-form streams have nothing to descend on."""
    task, ties = start.task, start.ties
    flow: Any = start.flow
    if flow.is_product:
        setting = bending.Setting(ties, None)
        lines = advance(axes.ByAxes.step, task, setting, axes.start(flow), key, plan, plan.steps).each
        return Product(lines.streams), bending.is_steady(lines.progress)
    if flow.is_closed_form:
        return flow, True
    # Far from zero, float32 would lose every small step.
    near, origin = task.moved(-flow.origin), flow.origin
    if near is not None:
        task, flow, homing = near, flow.moved(-origin), homing and homing.moved(-origin)
    setting = bending.Setting(ties, walls_of(task, flow, homing))
    state = advance(bending.step, task.in_the_open(), setting, bending.start(flow), key, plan, plan.steps)
    log_weights = rebalanced(state.streams.log_weights[0], ties, 2)[None]
    return state.streams._replace(origin=origin, log_weights=log_weights), bending.is_steady(state.progress)


def _following_solids(task: Task, flow: Streams, held: Streams) -> Streams:
    """The same streams, with a derivative in the solids."""
    keep_out, curves = task.barriers(), held.leg_blocks(0)[0]
    assert keep_out is not None
    moves = giving_way(curves, held.origin, keep_out, has_free_end=task.has_free_end())
    return with_nodes(flow, flow.blocks[0].nodes[0] + moves)


def _costs_somewhere(task: Task) -> tuple[Any, Any]:
    """They depend on all that the task's functions read."""
    agent = Agents(task.initial.centre()[None], jnp.zeros(1), jnp.ones((1, task.initial.dim)))
    return running_costs(task, task.horizon / 3, agent), terminal_costs(task, agent)


def _dependence(*parts: Any) -> Scalar:
    """Zero, with a derivative of zero that JAX can see depends on every array in `parts`."""
    leaves = [leaf for leaf in jax.tree.leaves(parts) if leaf.size and jnp.issubdtype(leaf.dtype, jnp.floating)]
    firsts = [leaf.ravel()[0] for leaf in leaves]
    return slope_of(lambda values: jnp.sum(jnp.where(False, values, 0)), jnp.stack(firsts))


@functools.partial(compiled, static_argnums=(4,))
def refined(task: Task, near: Solution | None, key: PRNGKeyArray, steps: Any, tolerance: float | None) -> Solution:
    """After descent the bends and weights are held, and only the ends follow the task.

    At an optimum the cost's derivative in them is zero, so what is left is that of the optimal cost.
    """
    start, homing = start_for(task, near), None if near is None else inherited_homing(*stop_gradient((task, near)))
    is_warm = near is not None and near._flow.kind == "streams"
    plan = bending.Plan(steps, True, WARM_PACE if is_warm else 1.0)
    held, is_steady = stop_gradient(_descended(stop_gradient(start), homing, key, plan))
    flow: Any = tied_to(start.task, held, stop_gradient(start.laws), start.laws)[0]
    if homing is not None:
        flow = _following_solids(task, flow, held)

    loose = held.misfit(stop_gradient(task).hard_laws(), key)
    is_cut = near is not None and is_overrun(*stop_gradient((task, near))) | has_strayed(*stop_gradient((held, near)))
    doubt = Doubt(Kind.LOOSE_ENDS, (loose,), ~(loose < MOST_MISFIT) | is_cut | ~task._valid())
    attempt = Attempt(stop_gradient(start.task), held, OnStreams(), is_settled=is_steady, homing=homing, doubt=doubt)
    converged = is_trusted(judge(attempt, key, tolerance))
    envelope = _dependence(task, *_costs_somewhere(task))
    steps = jnp.asarray(steps, jnp.int32)
    return Solution(start.task, flow, jnp.array(False), steps, converged, "streams", homing, envelope)
