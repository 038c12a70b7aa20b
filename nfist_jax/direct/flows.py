"""Optimise one task's flow directly, in rounds, until a further round no longer helps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.descent import step
from nfist_jax.descent.loop import require_finite
from nfist_jax.descent.progress import progress_bar
from nfist_jax.descent.soap import soap
from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import Stack
from nfist_jax.objective.estimate import GAUSS_NODES, Sampling
from nfist_jax.objective.loss import (
    PENALTY,
    draws_divergences,
    energy_unit,
    loss,
    needs_penalty,
)
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of

PARTICLES = 64
CHUNK = 20
# The work that a task may take by default, in microseconds of `_work`'s estimate. Counting steps keeps it repeatable.
BUDGET = 80e6
# Each round's share of the budget, and of the rate.
ROUNDS = ((0.08, 1.0), (0.12, 1.0), (0.68, 1.0), (0.12, 0.15))
# A round that gains less than this share of the avoidable cost shows convergence.
TOLERANCE = {"exact": 1e-5, "random": 5e-3, "differences": 5e-3}
# A target that is not reached by construction must be reached to this many nats, as the mean of both divergences.
TARGET_KL = 0.25


class Outcome(NamedTuple):
    """`doubt` says why the flow is not to be trusted, if it is not."""

    flow: Flow
    steps: int
    doubt: str | None


class Plan(NamedTuple):
    """A round. Its penalty for missing the target grows from `first_penalty`, since a stiff start gets stuck."""

    steps: Array
    rate: Array
    first_penalty: Array


def _advance(
    task: Task, flow: Flow, state: step.State, key: PRNGKeyArray, stop: Any, plan: Plan, sampling: Sampling
) -> step.State:
    def body(state: step.State) -> step.State:
        penalty = PENALTY * (plan.first_penalty / PENALTY) ** (1 - state.step / plan.steps)

        def objective(weights: Any, key: PRNGKeyArray) -> Scalar:
            return loss(task, flow._replace(weights=weights), key, sampling, penalty)[0] / energy_unit(task)

        return step.step(state, objective, soap(plan.rate, plan.steps), key)

    return jax.lax.while_loop(lambda state: state.step < stop, body, state)


def _appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Array, Array, Array]:
    """On fixed draws, in replicates: the loss, the divergence from the target, and the cost of the bare trip."""

    def once(key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        value, found = loss(task, flow, key, sampling, PENALTY)
        trip = jnp.sum((found.end.positions.mean(0) - task.initial._moments().mean) ** 2) / (2 * task.horizon)
        return value, (value - found.total) / (2 * PENALTY * energy_unit(task)), trip

    return jax.lax.map(once, jax.random.split(jax.random.key(0), 1 if sampling.scheme == "exact" else 128))


advance = compiled(_advance, static_argnums=(6,))
appraise = compiled(_appraise, static_argnums=(2,))
_start = compiled(lambda weights: step.init(weights, soap(1.0, 1)))


def sampling_for(task: Task, *, exact: bool) -> Sampling:
    return (
        Sampling(2 * task.initial.dim, GAUSS_NODES, "exact")
        if exact
        else Sampling(PARTICLES, reading_of(task).time_nodes)
    )


def is_quadratic_along(task: Task, flow: Flow) -> bool:
    """Whether two unlike sets of points with the same mean and covariance give the same cost."""
    few = sampling_for(task, exact=True)
    values = [
        float(appraise(task, flow, rule)[0][0]) for rule in (few, few._replace(particles=2 * few.particles + 256))
    ]
    return math.isclose(*values, rel_tol=2e-5, abs_tol=2e-5 * float(energy_unit(task)))


def _work(task: Task, flow: Flow, sampling: Sampling) -> float:
    """Roughly the microseconds of one step."""
    dim, times = task.initial.dim, sampling.nodes + 1 + 4 * draws_divergences(task, flow)
    if not isinstance(flow, Stack):
        return 1e6
    each = 0.3 + 0.02 * dim
    if flow.weights.ridges is not None and flow.sites is not None:
        rounds, count, keys = flow.weights.ridges.tilt.shape
        each += rounds * count * (0.6 + 0.05 * (keys + flow.sites.keys.shape[-1]))
    dense = (flow.frame.start_spread.ndim == 2) * (60 + dim**2 / 4 + dim**3 / 1000)
    return times * (sampling.particles * each + dense) + 2000


def _rate(task: Task, flow: Flow, sampling: Sampling) -> float:
    """The noisier the gradient, the lower."""
    if not isinstance(flow, Stack):
        return 1e-4
    return 0.03 if sampling.scheme == "exact" else 0.0025 if draws_divergences(task, flow) else 0.006


def _rounds(task: Task, flow: Flow, sampling: Sampling, steps: int | None) -> list[tuple[Task, int, float]]:
    """Each round's task, steps and share of the rate. A penalty needs one long round, which short ones check."""
    total = steps or int(
        np.clip(BUDGET / _work(task, flow, sampling), 600, 4000 if sampling.scheme == "exact" else 10_000)
    )
    if steps is None and not draws_divergences(task, flow):
        return [(task, int(share * total), rate) for share, rate in ROUNDS]
    # A soft target's KL alone never finds a mode that the flow has dropped, so the first round treats it as hard.
    guided = total // 2 if draws_divergences(task, flow) and task.kl_weight is not None else 0
    checks = [(task, total // 8, 0.15)] * (1 if steps else 2)
    rounds = [(task._replace(kl_weight=None), guided, 1.0), (task, total - guided - total // 8, 1.0), *checks]
    return [(aim, count, rate) for aim, count, rate in rounds if count]


def optimise(
    task: Task, flow: Flow, sampling: Sampling, *, key: PRNGKeyArray, steps: int | None, progress: bool | None
) -> Outcome:
    """Take exactly `steps` steps, or choose how many. On fixed draws, the result is no worse than `flow`."""
    rounds, done, gain = _rounds(task, flow, sampling, steps), 0, np.inf
    values, divergence, trip = jax.device_get(appraise(task, flow, sampling))
    with progress_bar("Optimising", sum(count for _, count, _ in rounds), progress) as report:
        for index, (aim, count, share) in enumerate(rounds):
            plan = Plan(
                *map(jnp.asarray, (count, share * _rate(task, flow, sampling), PENALTY if index else PENALTY / 12))
            )
            trial = _round(aim, flow, sampling, jax.random.fold_in(key, index), plan, done, report)
            appraisal, done = jax.device_get(appraise(task, trial, sampling)), done + count
            gains = values - appraisal[0]
            if not np.isfinite(values).all() or gains.mean() > 0:
                flow, (values, divergence, trip) = trial, appraisal
            if not np.isfinite(values).all():
                raise FloatingPointError("the objective is not finite; check the task's costs and scales")
            rounding = 3e-7 * abs(values.mean()) + 2 * gains.std() / len(gains) ** 0.5
            avoidable = abs(values.mean() - trip.mean()) + 0.1 * float(energy_unit(task))
            gain = (abs(gains.mean()) - rounding) / avoidable
            missed = needs_penalty(task, flow) and divergence.mean() > TARGET_KL
            # A noisy round can stall by chance.
            is_sure = 2 * gains.std() / len(gains) ** 0.5 < TOLERANCE[sampling.scheme] * avoidable
            if steps is None and gain < TOLERANCE[sampling.scheme] / 5 and is_sure and not missed:
                break
    if missed:
        return Outcome(flow, done, f"the final law is still {divergence.mean():.2g} nats from the target")
    is_settled = gain < TOLERANCE[sampling.scheme] * (1 if steps is None else 4) and done >= 2 * CHUNK
    return Outcome(flow, done, None if is_settled else "the cost was still changing")


def _round(
    task: Task,
    flow: Flow,
    sampling: Sampling,
    key: PRNGKeyArray,
    plan: Plan,
    before: int,
    report: Callable[[int, str], None],
) -> Flow:
    state, count, unit = _start(flow.weights), int(plan.steps), float(energy_unit(task))
    for stop in [*range(CHUNK, count, CHUNK), count]:
        state = advance(task, flow, state, key, np.int32(stop), plan, sampling)
        report(before + stop, f"loss {float(state.loss) * unit:.5g}")
        require_finite(state)
    return flow._replace(weights=state.params)
