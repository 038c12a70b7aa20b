"""What is measured of an answer before it is judged: its cost, its gap, and what the walls and idling cost."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.control_flow import numpy_if_eager, precompile
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import DRAWS, QUICK_DRAWS
from nfist_jax.direct.method import Attempt
from nfist_jax.flow.base import Flow
from nfist_jax.objective.cost import PARTICLES, REPLICATES, Cost, cost_of
from nfist_jax.objective.gap import UNKNOWN, Excess, Gap, excess_of
from nfist_jax.objective.idle import idle_cost
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.hindrance import Hindrance, hindrance_of
from nfist_jax.solution.members import USUAL_SAMPLES

# The cost's standard error may be this fraction of the yardstick, which is well within the usual tolerance.
MOST_STDERR = 0.02
# A cost that is noisier than that is estimated again from so many samples.
MOST_SAMPLES = 2**14
# It is unusual for the filter to add more than this, so then it is measured again on more paths.
USUAL_HINDRANCE = 0.03
# A flow whose points each need more numbers than this is judged on half the paths, and so is any in a trace.
WIDE_FLOW = 4000


class Evidence(NamedTuple):
    """What does not apply to the task is NaN. Without a gap, the `yardstick` is the sum of the cost's absolute parts.

    `judged` is the gap's share of the yardstick, or `gap.relative` if the caller gave a tolerance.
    """

    cost: Cost
    yardstick: Any
    gap: Gap
    judged: Any
    idle_cost: Any
    hindrance: Hindrance


def _yardstick(excess: Excess, cost: Cost) -> Any:
    size = sum(map(abs, cost.parts.values()))
    return namespace(cost.total).where(excess.yardstick > 0, excess.yardstick, size)


def _cost(task: Task, flow: Flow, key: PRNGKeyArray, excess: Excess, *, is_thorough: bool) -> Cost:
    """Where that is cheap, its replicates have the size that `cost` takes by default, so both share their kernels."""
    if is_thorough or task.is_coupled():
        samples, replicates = USUAL_SAMPLES if is_thorough else PARTICLES, REPLICATES
    else:
        samples, replicates = USUAL_SAMPLES // 2, REPLICATES // 2
    cost = numpy_if_eager(cost_of(task, flow, key, samples, replicates))
    if is_tracing():  # It cannot draw again, so it judges what `cost(key)` would show.
        return cost._replace(stderr=cost.stderr * (samples / USUAL_SAMPLES) ** 0.5)
    is_noisy = cost.stderr > MOST_STDERR * _yardstick(excess, cost)
    return numpy_if_eager(cost_of(task, flow, key, MOST_SAMPLES)) if is_noisy else cost


def _evidence(task: Task, flow: Flow, homing: NavigationField | None, key: PRNGKeyArray, is_thorough: bool) -> Evidence:
    nothing: Any = np.float32(np.nan)
    is_dear, is_still = (
        flow.numbers_per_point > WIDE_FLOW or is_tracing(),
        not is_tracing() and not float(task.gamma) > 0,
    )
    paths = 2 * DRAWS if is_thorough else DRAWS // (1 + is_dear)
    for count in (QUICK_DRAWS, DRAWS):
        hindrance = hindrance_of(task, flow, homing, key, count)
        excess = UNKNOWN if is_still else excess_of(task, flow, key, paths, hindrance.cost)
        if is_tracing() or not hindrance.cost > USUAL_HINDRANCE * excess.yardstick:
            break
    cost = _cost(task.in_the_open(), flow, key, excess, is_thorough=is_thorough)
    gap, yardstick = excess.as_gap(cost), _yardstick(excess, cost)
    idling = idle_cost(task, key) if task.target is None and not task.is_selfish else nothing
    judged = gap.relative if is_thorough else gap.excess / yardstick
    return numpy_if_eager(Evidence(cost, yardstick, gap, judged, idling, hindrance))


def prepare(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> None:
    """Have the kernels that will judge it compiled meanwhile."""
    precompile(_evidence, attempt.task.padded(), attempt.flow, attempt.homing, key, tolerance is not None)


def evidence_for(attempt: Attempt, key: PRNGKeyArray, tolerance: float | None) -> Evidence:
    prepare(attempt, key, tolerance)
    return _evidence(attempt.task, attempt.flow, attempt.homing, key, tolerance is not None)
