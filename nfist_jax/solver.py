"""`solve`: choose the method, run it, and judge the result."""

from typing import Final

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import as_float64, fixed_key
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_count, as_fraction, as_key
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.warning import warn
from nfist_jax.direct import driver, envelope
from nfist_jax.direct.bridging import has_closed_form
from nfist_jax.direct.drifting_legs import has_drifting_legs
from nfist_jax.direct.local_coordinates import local_origin, translate, translate_attempt
from nfist_jax.direct.method import Attempt, Budget, CouplingHints, Hints
from nfist_jax.direct.resuming import attempt_from_flow, attempt_from_near
from nfist_jax.direct.similarity import require_similar
from nfist_jax.direct.verdict import Verdict, judge, solution_of
from nfist_jax.dynamics import require_standard
from nfist_jax.flow.base import Flow
from nfist_jax.operators.operator import Operator, may_cover, try_operator
from nfist_jax.pairing.all_pairs import all_pairs_streams
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.scaling_advice import constant_column_advice, rounding_advice
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.untrained import untrained_flow
from nfist_jax.shipped import choose_operator
from nfist_jax.solution.doubts import Kind, non_convergence_warning
from nfist_jax.solution.findings import unjudged_findings
from nfist_jax.solution.solution import Solution

# A solution, and the text of the warning that goes with it, if any does.
SolutionAndWarning = tuple[Solution, str | None]
# The default that `solve` documents: the steps that a traced solve takes from `near`, unless `refine` says.
DEFAULT_TRACED_REFINE: Final = 24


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
            operator's answer in range is not checked, and any other is held to 0.05 of its control's cost plus
            `2 gamma`. A tolerance of 0.05 or less keeps that test too.
        near: Start from this solution of a similar task: the same problem, functions and shapes, with other numbers.
            A route that it lacks is not found.

    Returns:
        A `Solution`. Outside a trace, one that has not converged comes with a warning that says why.

    Examples:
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
    is_operator_given = operator is not None
    operator = choose_operator(task, operator)
    if near is not None:
        if is_operator_given:
            raise ValueError("near and operator are two ways to start; give one, or give operator(task) as near")
        task = task.frozen()
        require_similar(task, near)
    is_key_used = near is not None or bool(refine)
    if is_tracing((task, operator, near, budget.key if is_key_used else None)):
        return _solve_traced(task, operator, near, budget, is_operator_given=is_operator_given)

    task = task.frozen()
    task._check()
    task.check_functions()
    _warn(rounding_advice(task), task)
    if near is not None:
        solution, warning = solve_directly(task, None, near, budget)
        _warn(warning, task)
        return solution

    # Where nobody would expect an operator to answer, a direct solve needs no warning.
    is_closed_form = has_closed_form(task)
    is_usually_direct = operator is None or is_closed_form or encoder_for(task).refusal() is not None
    is_direct_expected = is_usually_direct and not is_operator_given and refine != 0
    answer, refusal = None, None
    if not is_direct_expected or may_cover(operator, task):
        answer, refusal = try_operator(operator, task)

    if answer is not None and refusal is None:
        solution, warning = _refine_operator_answer(answer, budget)
    elif refine == 0 and answer is not None:
        solution, warning = answer, f"{refusal}. refine=0 forbids optimising, so this answer is not to be trusted"
    elif refine == 0 and not (is_closed_form or has_drifting_legs(task)):
        raise ValueError(f"{refusal}, and refine=0 forbids optimising the task; raise refine, or omit it")
    else:
        if not is_direct_expected and refine != 0:
            _warn(f"{refusal}, so the task is optimised directly")
        solution, warning = solve_directly(task, None if answer is None else answer._flow, None, budget)
    _warn(warning, task)
    return solution


def _solve_traced(
    task: Task, operator: Operator | None, near: Solution | None, budget: Budget, *, is_operator_given: bool
) -> Solution:
    """Solve under `jit`, `vmap` or `grad`: in one pass, or by a fixed number of steps. Nothing here searches."""
    require_standard(task._dynamics(), "jit, vmap and grad")
    if has_drifting_legs(task):
        raise ValueError(
            "Snapshots with a drift cannot be solved under jit, vmap or grad; solve them outside, or a leg as a Problem"
        )
    if near is None and not budget.steps:
        if budget.tolerance is not None:
            raise ValueError("under jit, vmap or grad, a tolerance can only judge a descent; give refine or near too")
        return _solve_in_one_pass(task, operator, is_operator_given=is_operator_given)
    if is_operator_given and operator is not None:
        near = operator(task)
    steps = DEFAULT_TRACED_REFINE if budget.steps is None else budget.steps
    return envelope.traced_descent(task.frozen(), near, budget._replace(steps=steps, progress=False))


def _solve_in_one_pass(task: Task, operator: Operator | None, *, is_operator_given: bool) -> Solution:
    """Return the operator's answer, or closed-form streams for a bridge that the shipped operator cannot read."""
    if operator is None:
        raise ValueError(
            f"no operator was given for this {type(task).__name__}, so under jit, vmap or grad it needs near or refine"
        )
    if isinstance(task, Bridge) and not is_operator_given and not encoder_for(task).is_symmetric():
        return _bridge_in_one_pass(task)
    return operator(task)


@compiled
def _bridge_in_one_pass(task: Bridge) -> Solution:
    """Return closed-form streams between the ends' components. A cloud at either end is read as one Gaussian."""
    summary, losses = task._summary(0)
    flow = all_pairs_streams(summary)
    misfits = [*losses.values(), *(end.non_gaussianity() for end in (summary.initial, summary.target))]
    assert flow.costs is not None
    is_exact = task._valid() & jnp.all(jnp.array(misfits) < 0.5) & jnp.all(jnp.isfinite(flow.costs))
    return Solution(
        summary, flow, jnp.array(False), jnp.zeros((), jnp.int32), is_exact, unjudged_findings(is_exact), "streams"
    )


def _hints(task: Task, origin: np.ndarray, budget: Budget, operator_flow: Flow | None = None) -> Hints:
    return Hints(
        as_float64(origin), budget.key, CouplingHints(untrained_flow, encoder_for(task).time_nodes, operator_flow)
    )


def _refine_operator_answer(answer: Solution, budget: Budget) -> SolutionAndWarning:
    """Return an operator's answer in range: as it is, unless the caller asked for steps or for a tolerance."""
    if not budget.steps and budget.tolerance is None:
        return answer, None if answer.converged else "the operator failed its check after training; train it for longer"
    origin = local_origin(answer._task, answer._flow)
    local = translate_attempt(Attempt(answer._task, answer._flow), -origin)
    attempt = attempt_from_flow(local.task, local.flow, _hints(local.task, origin, budget))
    verdict = judge(attempt, budget.key, budget.tolerance)
    verdict = driver.descend_again(verdict, budget) if budget.steps else driver.improve_to_tolerance(verdict, budget)
    return _solution_and_warning(verdict, origin, in_range=True)


def _verdict_from_near(task: Task, near: Solution, hints: Hints, budget: Budget) -> Verdict | None:
    """Descend from `near` and judge the result, or return `None` if `near` is no good start."""
    attempt = attempt_from_near(task, near, hints)
    if attempt is None:
        return None
    verdict = judge(driver.descend(attempt, budget), budget.key, budget.tolerance)
    return driver.improve_to_tolerance(verdict, budget)


def solve_directly(task: Task, operator_flow: Flow | None, near: Solution | None, budget: Budget) -> SolutionAndWarning:
    """Solve a concrete task directly: from `near` if it is given, and afresh if it is not or if that ends in doubt.

    `operator_flow` is an operator's answer out of range, which a descent on a coupling flow may start from.
    """
    origin = local_origin(task)
    hints = _hints(task, origin, budget, operator_flow)
    task, warm = translate(task, -origin), None
    if near is not None:
        near = near._replace(_task=translate(near._task, -origin), _flow=translate(near._flow, -origin))
        warm = _verdict_from_near(task, near, hints, budget)
    if warm is not None and (warm.doubt is None or budget.steps == 0):
        return _solution_and_warning(warm, origin)
    fresh = driver.try_methods(task, hints, budget)
    if warm is not None and fresh.doubt is not None and fresh.evidence is not None and warm.beats(fresh):
        return _solution_and_warning(warm, origin)
    return _solution_and_warning(fresh, origin)


def _solution_and_warning(verdict: Verdict, origin: np.ndarray, *, in_range: bool = False) -> SolutionAndWarning:
    """Return a verdict's solution, moved back from local coordinates, and the warning for its first doubt."""
    verdict = verdict._replace(attempt=translate_attempt(verdict.attempt, origin))
    if any(doubt.kind is Kind.NOT_FINITE and doubt.holds for doubt in verdict.doubts):
        raise FloatingPointError("the cost is not finite; check the task's costs and scales")
    warning = None if verdict.doubt is None else non_convergence_warning(verdict.doubt, verdict.attempt.steps)
    return solution_of(verdict, in_range=in_range), warning


def _warn(message: str | None, task: Task | None = None) -> None:
    """Warn the caller of `solve`, if there is a message. A likelier cause that is found in `task` is said first."""
    if message:
        cause = None if task is None else constant_column_advice(task)
        warn(message if cause is None else f"{cause}. As it stands, {message}")
