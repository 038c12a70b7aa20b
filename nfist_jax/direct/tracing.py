"""The one pass that `solve` is under `jit`, `vmap` or `grad`."""

import jax.numpy as jnp

from nfist_jax.base.compiling import compiled
from nfist_jax.direct.pairing import one_pass
from nfist_jax.operators.operator import Operator
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution


def traced_answer(task: Task, operator: Operator | None, *, is_chosen: bool, is_refined: bool) -> Solution:
    """`is_chosen` says that the caller named the operator."""
    if operator is None or is_refined:
        raise ValueError(
            "optimisation cannot run under jit, vmap or grad; use an operator, without refine or tolerance"
        )
    if isinstance(task, Bridge) and not is_chosen and not reading_of(task).is_symmetric():
        return _streams(task)
    return operator(task)


@compiled
def _streams(task: Bridge) -> Solution:
    """A cloud at the other end is read as one Gaussian."""
    summary, losses = reading_of(task).summary(0)
    weight = None if task.kl_weight is None else task.kl_weight * task.horizon
    flow = one_pass(summary.initial, summary.target, task.gamma * task.horizon, weight)
    misfits = [*losses.values(), *(end._misfit() for end in (summary.initial, summary.target))]
    is_exact = task._valid() & jnp.all(jnp.array(misfits) < 0.5) & jnp.all(jnp.isfinite(flow.prices))
    return Solution(summary, flow, jnp.array(False), jnp.zeros((), jnp.int32), is_exact, "streams")
