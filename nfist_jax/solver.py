"""`solve`: choose the method, run it, and judge the result."""

import warnings

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_float64, fixed_key
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_count, as_fraction, as_key
from nfist_jax.base.tracing import is_tracing
from nfist_jax.direct import driver, envelope
from nfist_jax.direct.bridging import has_closed_form
from nfist_jax.direct.legs import has_drifting_legs
from nfist_jax.direct.method import Attempt, Budget, Couplings, Hints
from nfist_jax.direct.nearby import require_like
from nfist_jax.direct.resuming import from_near, resumed
from nfist_jax.direct.verdict import Verdict, judge, solution_of
from nfist_jax.dynamics import require_standard
from nfist_jax.flow.base import Flow
from nfist_jax.operators.operator import Operator, may_cover, offer
from nfist_jax.pairing.mixtures import one_pass
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.precision import coarseness, flat_column
from nfist_jax.problems.task import Task
from nfist_jax.prompts.blank import blank_flow
from nfist_jax.prompts.table import reading_of
from nfist_jax.shipped import operator_for
from nfist_jax.solution.doubts import Kind, warning_of
from nfist_jax.solution.findings import unjudged
from nfist_jax.solution.members import Solution

# The solution, and the warning that goes with it.
Result = tuple[Solution, str | None]
# The steps that a traced solve takes from `near`, unless `refine` says.
TRACED_STEPS = 24


def solve(
    task: Task,
    *,
    operator: Operator | None = None,
    refine: int | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool | None = None,
    tolerance: float | None = None,
    near: Solution | None = None,
) -> Solution:
    """Solve a task: in one pass if an operator covers it, and otherwise directly. Check the answer's `converged`.

    Under `jit`, `vmap`, `scan` or `grad` it is a pure function. With `near` or `refine` it then takes `refine` steps,
    24 unless given, and `cost().total` and `weighted_paths` have the optimum's derivatives in the task; any other is
    refused. With neither it is one pass, and differentiable throughout.

    Args:
        task: A `Control`, `Bridge`, `Snapshots`, `SystemicRisk`, `Planning`, `Problem` or `Game`.
        operator: The operator to use, in place of the shipped one for the task's problem.
        refine: Take this many optimisation steps. 0 forbids them, and `None` takes them until the answer has settled.
        key: The seed of the optimisation. `None` is `jax.random.key(0)`.
        progress: Whether to show the optimisation's progress. `None` shows it in a terminal.
        tolerance: Check any answer by `gap`, and improve it until `.relative` is below this. With `None`, an
            operator's answer in range is not checked, and any other is held to 0.05 of its control's cost.
        near: Start from this solution of a like task: the same problem, functions and shapes, with other numbers.
            A route that it lacks is not found.

    Returns:
        A `Solution`. Outside a trace, one that has not converged comes with a warning that says why.

    Example:
        >>> solution = nf.solve(nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5))
        >>> round(float(solution.transport(1.0, 1.0)[0]), 4)
        5.0
    """
    budget = Budget(
        as_key(fixed_key() if key is None else key),
        None if refine is None else as_count(refine, "refine", 0),
        progress,
        None if tolerance is None else as_fraction(tolerance, "tolerance"),
    )
    is_chosen, operator = operator is not None, operator_for(task, operator)
    if near is not None:
        if is_chosen:
            raise ValueError("near and operator are two ways to start; give one, or give operator(task) as near")
        require_like(task := task.frozen(), near)
    if is_tracing((task, operator, near, budget.key if near is not None or refine else None)):
        return _traced(task, operator, near, budget, is_chosen=is_chosen)

    task = task.frozen()
    task._check()
    task.check_functions()
    _warn(coarseness(task), task)
    if near is not None:
        solution, doubt = directly(task, None, near, budget)
        _warn(doubt, task)
        return solution

    is_closed_form = has_closed_form(task)
    is_never_covered = operator is None or is_closed_form or reading_of(task).refusal() is not None
    is_quiet = is_never_covered and not is_chosen and refine != 0
    answer, reason = (None, None) if is_quiet and not may_cover(operator, task) else offer(operator, task)
    if answer is not None and reason is None:
        solution, doubt = _polished(answer, budget)
    elif refine == 0 and answer is not None:
        solution, doubt = answer, f"{reason}. refine=0 forbids optimising, so this answer is not to be trusted"
    elif refine == 0 and not (is_closed_form or has_drifting_legs(task)):
        raise ValueError(f"{reason}, and refine=0 forbids optimising the task; raise refine, or omit it")
    else:
        _warn(None if is_quiet or refine == 0 else f"{reason}, so the task is optimised directly")
        solution, doubt = directly(task, answer._flow if answer else None, None, budget)
    _warn(doubt, task)
    return solution


def _traced(
    task: Task, operator: Operator | None, near: Solution | None, budget: Budget, *, is_chosen: bool
) -> Solution:
    require_standard(task._dynamics(), "jit, vmap and grad")
    if has_drifting_legs(task):
        raise ValueError(
            "Snapshots with a drift cannot be solved under jit, vmap or grad; solve them outside, or a leg as a Problem"
        )
    if near is None and not budget.steps:
        if budget.tolerance is not None:
            raise ValueError("under jit, vmap or grad, a tolerance can only judge a descent; give refine or near too")
        return _one_pass_answer(task, operator, is_chosen=is_chosen)
    if is_chosen and operator is not None:
        near = operator(task)
    steps = TRACED_STEPS if budget.steps is None else budget.steps
    return envelope.refined(task.frozen(), near, budget._replace(steps=steps, progress=False))


def _hints(task: Task, origin: np.ndarray, budget: Budget, offered: Flow | None = None) -> Hints:
    return Hints(as_float64(origin), budget.key, Couplings(blank_flow, reading_of(task).time_nodes, offered))


def _polished(answer: Solution, budget: Budget) -> Result:
    """An operator's answer in range: as it is, unless steps or a tolerance were asked for."""
    if not budget.steps and budget.tolerance is None:
        return answer, None if answer.converged else "the operator failed its check after training; train it for longer"
    origin = driver.own_origin(answer._task, answer._flow)
    moved = driver.reframed(Attempt(answer._task, answer._flow), -origin)
    verdict = judge(resumed(moved.task, moved.flow, _hints(moved.task, origin, budget)), budget.key, budget.tolerance)
    verdict = driver.further(verdict, budget) if budget.steps else driver.to_tolerance(verdict, budget)
    return _result(verdict, origin, in_range=True)


def directly(task: Task, offered: Flow | None, near: Solution | None, budget: Budget) -> Result:
    """From `near` if there is one, and afresh if there is not or if that is in doubt."""
    origin = driver.own_origin(task)
    task, hints, warm = driver.moved(task, -origin), _hints(task, origin, budget, offered), None
    if near is not None:
        near = near._replace(_task=driver.moved(near._task, -origin), _flow=driver.moved(near._flow, -origin))
        if attempt := from_near(task, near, hints):
            verdict = judge(driver.descend(attempt, budget), budget.key, budget.tolerance)
            warm = driver.to_tolerance(verdict, budget)
    if warm is not None and (warm.doubt is None or budget.steps == 0):
        return _result(warm, origin)
    fresh = driver.search(task, hints, budget)
    return _result(warm if warm and fresh.doubt and fresh.evidence and warm.beats(fresh) else fresh, origin)


def _result(verdict: Verdict, origin: np.ndarray, *, in_range: bool = False) -> Result:
    doubt, verdict = verdict.doubt, verdict._replace(attempt=driver.reframed(verdict.attempt, origin))
    if any(each.kind is Kind.NOT_FINITE and each.holds for each in verdict.doubts):
        raise FloatingPointError("the cost is not finite; check the task's costs and scales")
    return solution_of(verdict, in_range=in_range), doubt and warning_of(doubt, verdict.attempt.steps)


def _warn(message: str | None, task: Task | None = None) -> None:
    """A `task` is searched for a likelier cause, which is then said first."""
    if message:
        cause = None if task is None else flat_column(task)
        warnings.warn(message if cause is None else f"{cause}. As it stands, {message}", stacklevel=3)


def _one_pass_answer(task: Task, operator: Operator | None, *, is_chosen: bool) -> Solution:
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
    summary, losses = task._summary(0)
    flow = one_pass(summary)
    misfits = [*losses.values(), *(end.non_gaussianity() for end in (summary.initial, summary.target))]
    assert flow.costs is not None
    is_exact = task._valid() & jnp.all(jnp.array(misfits) < 0.5) & jnp.all(jnp.isfinite(flow.costs))
    return Solution(summary, flow, jnp.array(False), jnp.zeros((), jnp.int32), is_exact, unjudged(is_exact), "streams")
