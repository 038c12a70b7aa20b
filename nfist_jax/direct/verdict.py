"""Whether an outcome can be trusted, and further descent for as long as it cannot."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.direct.methods import Effort, improve, is_bridge
from nfist_jax.direct.outcome import Outcome
from nfist_jax.flow.product import Product
from nfist_jax.flow.streams import Streams
from nfist_jax.objective.cost import Cost
from nfist_jax.objective.gap import Gap
from nfist_jax.objective.idle import idle
from nfist_jax.problems.task import Task
from nfist_jax.solution.members import Method, Solution

USUAL_TOLERANCE = 0.05
# The cost's standard error may be this share of it.
MOST_NOISE = 0.02
# Each further descent takes this many times the steps so far.
GROWTH, MOST_DESCENTS, FIRST_STEPS = 2, 3, 1000
# A bridge between mixtures is polished, unasked, above this gap.
ROUGH = 0.04
# The gap is judged on fewer paths where each needs more than `WIDE` numbers.
USUAL_PATHS, FEW_PATHS, WIDE = 2048, 512, 4000
# Among solids, this many paths are simulated, and this share of them must arrive.
TRIAL_PATHS, ARRIVING = 256, 0.9
EASIER = "try a larger gamma, or give any end that is not a Cloud as one"


class Verdict(NamedTuple):
    """`doubt` gives the figure that fails, and a remedy."""

    outcome: Outcome
    cost: Cost | None
    gap: Gap | None
    doubt: str | None


def solution_of(outcome: Outcome, *, in_range: bool, converged: bool) -> Solution:
    method: Method = (
        "streams"
        if isinstance(outcome.flow, Streams | Product)
        else "operator"
        if in_range and not outcome.steps
        else "flow"
    )
    is_in_range, steps, is_converged = jax.device_put(
        (np.bool_(in_range), np.int32(outcome.steps), np.bool_(converged))
    )
    return Solution(outcome.task, outcome.flow, is_in_range, steps, is_converged, method, outcome.homing)


def judge(outcome: Outcome, key: PRNGKeyArray, tolerance: float | None) -> Verdict:
    if outcome.is_exact:
        return Verdict(outcome, None, None, outcome.doubt)
    solution = solution_of(outcome, in_range=False, converged=False)
    cost = jax.device_get(solution.cost(key))
    if not np.isfinite(cost.total):
        raise FloatingPointError("the cost is not finite; check the task's costs and scales")
    paths = FEW_PATHS if isinstance(outcome.flow, Streams) and outcome.flow.width > WIDE else USUAL_PATHS
    gap = jax.device_get(solution.gap(key, paths)) if outcome.task.gamma > 0 else Gap._make([np.nan, np.nan, False])
    return Verdict(outcome, cost, gap, outcome.doubt or _doubt(solution, outcome, cost, gap, key, tolerance))


def _remedy(outcome: Outcome) -> str:
    can_descend = not isinstance(outcome.flow, Streams) or outcome.guess is not None
    return f"give refine={max(4 * outcome.steps, 3000)} for more steps" if can_descend else EASIER


def _doubt(
    solution: Solution, outcome: Outcome, cost: Cost, gap: Gap, key: PRNGKeyArray, tolerance: float | None
) -> str | None:
    more = _remedy(outcome)
    size, most = sum(map(abs, cost.parts.values())), USUAL_TOLERANCE if tolerance is None else tolerance
    if gap.relative > most:
        return (
            f"its cost is {'about' if gap.reliable else 'by a rough estimate'} {gap.relative:.2%} above the optimum, "
            f"beyond the tolerance of {most:.2%}; {more}, or accept it with a larger tolerance"
        )
    if cost.stderr > MOST_NOISE * size:
        return f"its cost, {cost.total:.4g}, is uncertain by {cost.stderr:.2g}; {more}, or try another key"
    if (
        outcome.task.target is None
        and (idle := float(_idle_cost(outcome.task, key))) < cost.total - 3 * cost.stderr - 0.02 * size
    ):
        return f"it costs {cost.total:.4g}, but doing nothing costs {idle:.4g}; {more}"
    if outcome.homing is not None and (stranded := float(solution._stranded(key, TRIAL_PATHS))) > 1 - ARRIVING:
        return f"{stranded:.0%} of its SDE paths do not arrive; lower gamma or the clearance, or lengthen the horizon"
    if np.isnan(gap.relative) and tolerance is not None:
        return "its gap cannot be estimated, which needs noise and a control that costs c |u|^2 / 2; omit tolerance"
    if not outcome.is_settled and not gap.reliable:
        return f"its cost was still changing; {more}"
    return None


@compiled
def _idle_cost(task: Task, key: PRNGKeyArray) -> Scalar:
    return idle(task._moved(-task.initial._centre()) or task, key)[2]


def _is_cheaper(new: Verdict, old: Verdict) -> bool:
    """Both costs come from the same draws. A rise in their noise counts against the new one."""
    assert new.cost is not None and old.cost is not None
    return bool(new.cost.total + 2 * max(float(new.cost.stderr - old.cost.stderr), 0) < old.cost.total)


def further(verdict: Verdict, effort: Effort, tolerance: float | None) -> Verdict | None:
    """After one more descent, whichever is better. It is `None` if there can be no descent."""
    outcome = (
        None
        if verdict.cost is None
        else improve(verdict.outcome, effort._replace(key=jax.random.fold_in(effort.key, verdict.outcome.steps + 1)))
    )
    if outcome is None:
        return None
    found = judge(outcome, effort.key, tolerance)
    if _is_cheaper(found, verdict):
        return found
    kept = verdict.outcome._replace(steps=outcome.steps)
    remedy = EASIER if is_bridge(kept.task) else _remedy(kept)
    return verdict._replace(
        outcome=kept, doubt=verdict.doubt and verdict.doubt.replace(_remedy(verdict.outcome), remedy)
    )


def polish(answer: Solution, effort: Effort, tolerance: float | None) -> tuple[Solution, str | None]:
    """An operator's answer in range: as it is, unless steps or a tolerance were asked for."""
    if not effort.steps and tolerance is None:
        return answer, None
    verdict = judge(Outcome(answer._task, answer._flow), effort.key, tolerance)
    if effort.steps:
        verdict = further(verdict, effort, tolerance) or verdict
    return _held_to(tolerance, verdict, effort, in_range=True)


def settle(outcome: Outcome, effort: Effort, tolerance: float | None) -> tuple[Solution, str | None]:
    """A direct outcome, after any further descent that it calls for."""
    verdict = judge(outcome, effort.key, tolerance)
    is_rough = verdict.gap is not None and verdict.gap.reliable and verdict.gap.relative > ROUGH
    if not outcome.steps and outcome.guess and (effort.steps or effort.steps is None and is_rough):
        verdict = further(verdict, effort, tolerance) or verdict
    return _held_to(tolerance, verdict, effort, in_range=False)


def _held_to(
    tolerance: float | None, verdict: Verdict, effort: Effort, *, in_range: bool
) -> tuple[Solution, str | None]:
    """The solution, and the warning that goes with it."""
    for _ in range(MOST_DESCENTS if tolerance is not None and effort.steps is None else 0):
        if verdict.gap is None or not verdict.gap.relative > (tolerance or 0):
            break
        found = further(
            verdict, effort._replace(steps=max(FIRST_STEPS, min(GROWTH * verdict.outcome.steps, 12_000))), tolerance
        )
        if found is None:
            break
        verdict = found
    steps = verdict.outcome.steps
    failure = f"the optimisation did not converge in {steps} steps" if steps else "the answer did not converge"
    return solution_of(
        verdict.outcome, in_range=in_range, converged=not verdict.doubt
    ), verdict.doubt and f"{failure}: {verdict.doubt}"
