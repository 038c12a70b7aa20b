"""Descent on one task's coupling flow, in rounds, until a further round no longer helps."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.descent import step
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.descent.soap import soap
from nfist_jax.direct.outcome import Outcome
from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import Stack
from nfist_jax.objective.estimate import GAUSS_NODES, Sampling
from nfist_jax.objective.loss import PENALTY, draws_divergences, energy_unit, loss, needs_penalty
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of

PARTICLES = 64
CHUNK = 20
# The work that a task may take by default, in microseconds of `_work`'s estimate. Counting steps keeps it repeatable.
BUDGET = 60e6
# Each round's share of the budget, and of the rate. Two short ones end an easy task early; the last checks a long one.
ROUNDS = ((0.08, 1.0), (0.12, 1.0), (0.68, 1.0), (0.12, 0.15))
# A round that gains less than this share of the avoidable cost shows that descent has settled.
SETTLED = {"exact": 1e-5, "random": 5e-3}
# A target that is not reached by construction must be reached to this many nats, as the mean of both divergences.
TARGET_KL = 0.25
# The sets of draws that judge a round. A costly tear that they all miss carries under 1e-4 of the population.
REPLICATES = 256


class Round(NamedTuple):
    """Its penalty for missing the target grows from `first_penalty`, since a stiff start gets stuck."""

    steps: Any
    rate: Any
    first_penalty: Any


class Appraisal(NamedTuple):
    """On fixed draws, in replicates: the loss, the divergence from the target, and the cost of the bare trip."""

    losses: Any
    divergences: Any
    trips: Any


@functools.partial(compiled, static_argnums=(6,), use="long")
def _advance(
    task: Task, flow: Flow, state: step.State, key: PRNGKeyArray, stop: Any, plan: Round, sampling: Sampling
) -> step.State:
    def body(state: step.State) -> step.State:
        penalty = PENALTY * (plan.first_penalty / PENALTY) ** (1 - state.step / plan.steps)

        def objective(weights: Any, key: PRNGKeyArray) -> Scalar:
            return loss(task, flow._replace(weights=weights), key, sampling, penalty)[0] / energy_unit(task)

        return step.step(state, objective, soap(plan.rate, plan.steps), key)

    return jax.lax.while_loop(lambda state: state.step < stop, body, state)


@functools.partial(compiled, static_argnums=(2,))
def _appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, Scalar]:
    def once(key: PRNGKeyArray) -> Appraisal:
        value, found = loss(task, flow, key, sampling, PENALTY)
        assert found.end is not None
        trip = jnp.sum((found.end.positions.mean(0) - task.initial._moments().mean) ** 2) / (2 * task.horizon)
        return Appraisal(value, (value - found.total) / (2 * PENALTY * energy_unit(task)), trip)

    keys = jax.random.split(jax.random.key(0), 1 if sampling.scheme == "exact" else REPLICATES)
    return jax.lax.map(once, keys), energy_unit(task)


def appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, float]:
    """With the task's unit of cost."""
    found, unit = jax.device_get(_appraise(task, flow, sampling))
    return Appraisal(*(each.astype(float) for each in found)), float(unit)


_start = compiled(lambda weights: step.init(weights, soap(1.0, 1)), use="brief")


def sampling_for(task: Task, flow: Flow, *, exact: bool) -> Sampling:
    if exact:
        return Sampling(2 * task.initial.dim, GAUSS_NODES, "exact")
    return Sampling(PARTICLES, reading_of(task).time_nodes if flow.time_knots is None else len(flow.time_knots) - 1)


def is_quadratic_along(task: Task, flow: Flow) -> bool:
    """Whether two unlike sets of points with the same mean and covariance give the same cost."""
    few = sampling_for(task, flow, exact=True)
    (first, unit), (second, _) = (
        appraise(task, flow, rule) for rule in (few, few._replace(particles=2 * few.particles + 256))
    )
    return math.isclose(first.losses[0], second.losses[0], rel_tol=2e-5, abs_tol=2e-5 * unit)


def _work(task: Task, flow: Flow, sampling: Sampling) -> float:
    """Roughly the microseconds of one step, as fitted to timings on two cores."""
    dim, times = task.initial.dim, sampling.nodes + 1 + 4 * draws_divergences(task, flow)
    if not isinstance(flow, Stack):
        return 1e6
    each, ridges = 0.3 + 0.02 * dim, flow.weights.ridges
    if ridges is not None:
        each += ridges.tilt[..., 0].size * (0.6 + 0.05 * (ridges.tilt.shape[-1] + min(dim, 32)))
    dense = (flow.frame.start_spread.ndim == 2) * (60 + dim**2 / 4 + dim**3 / 1000)
    return times * (sampling.particles * each + dense) + 2000


def _rate(task: Task, flow: Flow, sampling: Sampling) -> float:
    """The noisier the gradient, the lower."""
    if not isinstance(flow, Stack):
        return 1e-4
    return 0.03 if sampling.scheme == "exact" else 0.0025 if draws_divergences(task, flow) else 0.006


def _rounds(task: Task, flow: Flow, sampling: Sampling, steps: int | None) -> list[Round]:
    """A given number of steps, or a penalty, needs one long round, which a short one checks."""
    usual = np.clip(BUDGET / _work(task, flow, sampling), 600, 4000 if sampling.scheme == "exact" else 10_000)
    total, rate = steps or int(usual), _rate(task, flow, sampling)
    if steps is None and not draws_divergences(task, flow):
        plans = [(int(share * total), pace) for share, pace in ROUNDS]
    else:
        plans = [(total - total // 8, 1.0), (total // 8, ROUNDS[-1][1])]
    return [
        Round(count, pace * rate, PENALTY if index else PENALTY / 12)
        for index, (count, pace) in enumerate(plans)
        if count
    ]


def _is_better(new: Appraisal, old: Appraisal) -> bool:
    """The gain must outweigh its own noise, which a rare and costly tear raises."""
    gains = old.losses - new.losses
    added_noise = max(new.losses.std() - old.losses.std(), 0) / len(gains) ** 0.5
    return not np.isfinite(old.losses).all() or bool(gains.mean() > 3 * added_noise)


def _change(new: Appraisal, old: Appraisal, unit: float) -> tuple[float, float]:
    """What a round changed beyond noise and rounding, and that noise, as shares of the avoidable cost."""
    gains, avoidable = old.losses - new.losses, abs(old.losses.mean() - old.trips.mean()) + 0.1 * unit
    noise = 2 * gains.std() / len(gains) ** 0.5
    return (abs(gains.mean()) - noise - 3e-7 * abs(old.losses.mean())) / avoidable, noise / avoidable


def optimise(
    task: Task, flow: Flow, sampling: Sampling, *, key: PRNGKeyArray, steps: int | None, progress: bool | None
) -> Outcome:
    """Take exactly `steps` steps, or choose how many. On fixed draws, the result is no worse than `flow`."""
    rounds, done, settled = _rounds(task, flow, sampling, steps), 0, SETTLED[sampling.scheme]
    best, unit = appraise(task, flow, sampling)
    with progress_bar("Optimising", sum(plan.steps for plan in rounds), progress) as report:
        for index, plan in enumerate(rounds):
            trial = _round(
                task, flow, sampling, jax.random.fold_in(key, index), plan, functools.partial(_told, report, done, unit)
            )
            found, done = appraise(task, trial, sampling)[0], done + plan.steps
            change, noise = _change(found, best, unit)
            if _is_better(found, best):
                flow, best = trial, found
            if not np.isfinite(best.losses).all():
                raise FloatingPointError("the objective is not finite; check the task's costs and scales")
            misses = needs_penalty(task, flow) and best.divergences.mean() > TARGET_KL
            # A noisy round can stall by chance, so an early end needs little noise too.
            if steps is None and change < settled / 5 and noise < settled and not misses:
                break
    if misses:
        return Outcome(task, flow, done, f"the final law is still {best.divergences.mean():.2g} nats from the target")
    return Outcome(task, flow, done, is_settled=change < settled * (1 if steps is None else 4) and done >= 2 * CHUNK)


def _told(report: Callable[[int, str], None], before: int, unit: float, state: step.State) -> None:
    report(before + int(state.step), f"loss {float(state.loss) * unit:.5g}")


def _round(
    task: Task, flow: Flow, sampling: Sampling, key: PRNGKeyArray, plan: Round, tell: Callable[[step.State], None]
) -> Flow:
    state, numbers = _start(flow.weights), Round(np.int32(plan.steps), *map(np.float32, plan[1:]))
    for stop in [*range(CHUNK, plan.steps, CHUNK), plan.steps]:
        state = _advance(task, flow, state, key, np.int32(stop), numbers, sampling)
        tell(state)
        require_finite(state)
    return flow._replace(weights=state.params)
