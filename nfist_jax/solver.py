"""`solve`: an operator's answer where one covers the task, and direct optimisation where none does."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax import shipped
from nfist_jax.base.arrays import as_count, as_key, is_concrete
from nfist_jax.base.compiling import compiled
from nfist_jax.direct import flows as direct
from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import Stack, Weights
from nfist_jax.measures import Gaussian
from nfist_jax.objective.estimate import exact_sampling
from nfist_jax.operators.operator import Operator, require_task
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution

MOST_DENSE_AXES = 512


def solve(
    task: Task,
    *,
    operator: Operator | None = None,
    refine: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a task: in one pass if an operator covers it, and otherwise by direct optimisation, with a warning.

    Args:
        task: A `Control`, `Bridge`, `SystemicRisk`, `Planning` or `Problem`.
        operator: The operator to use, in place of the shipped one for the task's problem.
        refine: Take this many optimisation steps from the operator's answer. 0 forbids them.
        key: The seed of the optimisation. `None` is `jax.random.key(0)`.
        progress: Whether to show the optimisation's progress. `None` shows it in a terminal.

    Under `jit`, `vmap` or `grad` it is the operator's one pass: check `in_range`.

    >>> import nfist_jax as nf
    >>> solution = nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5))
    >>> round(float(solution.transport(1.0, 1.0)[0]), 4)
    5.0
    """
    require_task(task)
    refine = None if refine is None else as_count(refine, "refine", least=0)
    key = jax.random.key(0) if key is None else as_key(key)
    if operator is None and task._name in shipped.NAMES:
        operator = shipped.pretrained(task._name)
    if operator is not None and not isinstance(operator, Operator):
        raise ValueError(f"operator must come from pretrained, train or load, but is {operator!r:.60}")
    if not is_concrete((task, operator, jax.lax.iota("int32", 1))):
        if operator is None or refine:
            raise ValueError("optimisation cannot run under jit, vmap or grad; use an operator, without refine")
        return operator(task)

    task._check()
    task._check_functions()
    answer, reason = _one_pass(task, operator)
    if answer is not None and reason is None:
        return _refined(answer, refine, key, progress) if refine else answer
    if refine == 0:
        if answer is None:
            raise ValueError(f"{reason}, and refine=0 forbids optimising the task; raise refine, or omit it")
        warnings.warn(f"{reason}. refine=0 forbids optimising, so this answer is not to be trusted", stacklevel=2)
        return answer
    smooth = reading_of(task).smoothed()
    warnings.warn(f"{reason}, so the task is optimised directly", stacklevel=2)
    outcome = _from_scratch(smooth, answer, refine, key, progress)
    return _solution(smooth, outcome, in_range=False)


def _one_pass(task: Task, operator: Operator | None) -> tuple[Solution | None, str | None]:
    """The operator's answer, if it has one, and why that cannot be used, if it cannot."""
    if operator is None:
        return None, f"no operator was given for this {type(task).__name__}"
    operator._require_own(task)
    try:
        answer = operator(task)
    except ValueError as error:
        return None, str(error)
    if answer.in_range:
        return answer, None
    return answer, f"the task is outside the operator's range ({'; '.join(operator._complaints(task)[:3])})"


def _refined(answer: Solution, steps: int, key: PRNGKeyArray, progress: bool | None) -> Solution:
    task, flow = answer._task, answer._flow
    sampling = direct.sampling_for(task, exact=exact_sampling(task, flow) is not None)
    outcome = direct.optimise(task, flow, sampling, key=key, steps=steps, progress=progress)
    # It began trustworthy, and only improvements were kept.
    return _solution(task, outcome._replace(doubt=None), in_range=True)


def _from_scratch(
    task: Task, answer: Solution | None, steps: int | None, key: PRNGKeyArray, progress: bool | None
) -> direct.Outcome:
    def optimise(flow: Flow, *, exact: bool) -> direct.Outcome:
        sampling = direct.sampling_for(task, exact=exact)
        if answer is not None and _shapes(answer._flow) == _shapes(flow):
            offered = flow._replace(weights=answer._flow.weights)
            if np.mean(direct.appraise(task, offered, sampling)[0]) < np.mean(direct.appraise(task, flow, sampling)[0]):
                flow = offered
        return direct.optimise(task, flow, sampling, key=key, steps=steps, progress=progress)

    if reading_of(task).is_symmetric():
        flow = _symmetric_flow(task)
    elif task.initial.dim > MOST_DENSE_AXES:
        raise ValueError(
            f"this task can be optimised in up to {MOST_DENSE_AXES} dimensions, but has {task.initial.dim}"
        )
    else:
        flow = _general_flow(task)
    if exact_sampling(task, flow):
        return optimise(flow, exact=True)

    # A user's costs may be quadratic too. Then an affine flow is optimal, and its objective has no noise.
    if (
        reading_of(task).function_traits()
        and isinstance(task.initial, Gaussian)
        and isinstance(task.target, Gaussian | None)
    ):
        affine = Stack(Weights(flow.weights.affine, None), flow.frame, None)
        if direct.is_quadratic_along(task, affine):
            outcome = optimise(affine, exact=True)
            if direct.is_quadratic_along(task, outcome.flow):
                return outcome
    return optimise(flow, exact=False)


def _shapes(flow: Flow) -> object:
    return jax.tree.structure(flow), [leaf.shape for leaf in jax.tree.leaves(flow)]


def _solution(task: Task, outcome: direct.Outcome, *, in_range: bool) -> Solution:
    if outcome.doubt:
        advice = "raise refine, or check the task"
        warnings.warn(
            f"the optimisation did not converge in {outcome.steps} steps: {outcome.doubt}; {advice}", stacklevel=3
        )
    return Solution(
        task, outcome.flow, jnp.array(in_range), jnp.array(outcome.steps, jnp.int32), jnp.array(not outcome.doubt)
    )


_symmetric_flow = compiled(lambda task: reading_of(task).prompt().blank_flow())
_general_flow = compiled(lambda task: general_prompt(task).blank_flow())
