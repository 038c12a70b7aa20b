"""The methods that descend on a coupling flow, by SOAP and in rounds, until a further round no longer helps."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.record import Record, static
from nfist_jax.descent import step as descent
from nfist_jax.descent.soap import soap
from nfist_jax.direct import blanks
from nfist_jax.direct.doubts import Doubt, Kind
from nfist_jax.direct.method import Attempt, Hints, Method
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.unsteered import following, has_drift
from nfist_jax.flow.base import Flow
from nfist_jax.flow.stack import Stack
from nfist_jax.measures import Gaussian
from nfist_jax.objective.estimate import GAUSS_NODES, Sampling, exact_sampling
from nfist_jax.objective.loss import PENALTY, draws_divergences, energy_unit, loss, needs_penalty
from nfist_jax.problems.task import Task
from nfist_jax.prompts.table import reading_of

PARTICLES = 64
FEWEST_STEPS = 40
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
    """Its penalty for missing the target grows from `first_penalty`, since a stiff start gets stuck.

    It shows that descent has settled if it gains less than `slack` times `SETTLED`.
    """

    steps: Any
    rate: Any
    first_penalty: Any
    slack: Any


class Appraisal(NamedTuple):
    """On fixed draws, in replicates: the loss, the divergence from the target, and the cost of the bare trip."""

    losses: Any
    divergences: Any
    trips: Any


class Setting(Record):
    """The flow whose weights descend, and how its cost is estimated."""

    flow: Flow
    sampling: Sampling = static()


@functools.partial(compiled, static_argnums=(2,))
def _appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, Scalar]:
    def once(key: PRNGKeyArray) -> Appraisal:
        value, found = loss(task, flow, key, sampling, PENALTY)
        assert found.end is not None
        trip = jnp.sum((found.end.positions.mean(0) - task.initial.moments().mean) ** 2) / (2 * task.horizon)
        return Appraisal(value, (value - found.total) / (2 * PENALTY * energy_unit(task)), trip)

    keys = jax.random.split(jax.random.key(0), 1 if sampling.scheme == "exact" else REPLICATES)
    return jax.lax.map(once, keys), energy_unit(task)


def appraise(task: Task, flow: Flow, sampling: Sampling) -> tuple[Appraisal, float]:
    """With the task's unit of cost."""
    found, unit = jax.device_get(_appraise(task, flow, sampling))
    return Appraisal(*(each.astype(float) for each in found)), float(unit)


_start = compiled(lambda weights: descent.init(weights, soap(1.0, 1)), use="brief")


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
    slacks = [0.2] * (len(plans) - 1) + [1.0] if steps is None else [4.0, 4.0]
    return [
        Round(count, pace * rate, PENALTY if index else PENALTY / 12, slacks[index])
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


class OnFlow(Method):
    """On fixed draws, a round's result is no worse than its start."""

    def rounds(self, attempt: Attempt, steps: int | None) -> list[Round]:
        return _rounds(attempt.task, attempt.flow, attempt.setting.sampling, steps) if steps != 0 else []

    def start(self, attempt: Attempt) -> descent.State:
        return _start(attempt.flow.weights)

    @staticmethod
    def step(task: Task, setting: Setting, state: descent.State, key: PRNGKeyArray, plan: Round) -> descent.State:
        penalty = PENALTY * (plan.first_penalty / PENALTY) ** (1 - state.step / plan.steps)

        def objective(weights: Any, key: PRNGKeyArray) -> Scalar:
            return loss(task, setting.flow._replace(weights=weights), key, setting.sampling, penalty)[0] / energy_unit(
                task
            )

        return descent.step(state, objective, soap(plan.rate, plan.steps), key)

    def conclude(self, attempt: Attempt, state: descent.State, plan: Round) -> Attempt:
        task, sampling, trial = attempt.task, attempt.setting.sampling, attempt.flow._replace(weights=state.params)
        (old, unit), (new, _) = (appraise(task, flow, sampling) for flow in (attempt.flow, trial))
        flow, best = (trial, new) if _is_better(new, old) else (attempt.flow, old)
        if not np.isfinite(best.losses).all():
            raise FloatingPointError("the objective is not finite; check the task's costs and scales")
        if needs_penalty(task, flow) and best.divergences.mean() > TARGET_KL:
            return attempt._replace(
                flow=flow, is_settled=False, doubt=Doubt(Kind.MISSED_TARGET, (best.divergences.mean(),))
            )
        (change, noise), settled = _change(new, old, unit), SETTLED[sampling.scheme]
        # A noisy round can stall by chance, so an early end needs little noise too.
        is_settled = change < plan.slack * settled and (plan.slack >= 1 or noise < settled)
        return attempt._replace(flow=flow, doubt=None, is_settled=is_settled and attempt.steps >= FEWEST_STEPS)


def attempt_from(task: Task, flow: Flow, method: Method | None = None, *, exact: bool | None = None) -> Attempt:
    """To descend on any flow's own weights. Unless `exact` says, a noiseless estimate is used where it is right."""
    if exact is None:
        is_gaussian = flow.is_affine and all(isinstance(law, Gaussian) for law in task.laws())
        exact = exact_sampling(task, flow) is not None or is_gaussian and is_quadratic_along(task, flow)
    return Attempt(task, flow, method or OnFlow(), Setting(flow, sampling_for(task, flow, exact=exact)))


class AffineFlow(OnFlow):
    """Under quadratic costs a Gaussian stays one, and the objective has no noise. A user's costs are tested."""

    def suits(self, task: Task) -> bool:
        is_open = task.is_quadratic() or reading_of(task).site_count() == 0 and task.barriers() is None
        return is_open and not task.is_selfish and task.initial.dim <= 1024

    def guess(self, task: Task, hints: Hints) -> Attempt | None:
        task = reading_of(task).smoothed() if task.target is None else task
        is_gaussian = all(isinstance(law, Gaussian) for law in task.laws())
        if not (is_gaussian and (task.is_quadratic() or looks_quadratic(task))):
            return None
        return attempt_from(task, blanks.affine_stack(task, blanks.full_stack(task)), self, exact=True)

    def stands_by(self, attempt: Attempt) -> bool:
        return attempt.task.is_quadratic() or is_quadratic_along(attempt.task, attempt.flow)


class CouplingFlow(OnFlow):
    """The last resort. It starts from an operator's flow, if that has the same shape and beats a blank one."""

    def suits(self, task: Task) -> bool:
        return not task.is_selfish

    def rescues(self, task: Task, gap: float, tolerance: float) -> bool:
        return task.target is None and gap > tolerance

    def guess(self, task: Task, hints: Hints) -> Attempt | None:
        task = reading_of(task).smoothed()
        flow: Flow = blanks.full_stack(task)
        if task.target is None and has_drift(task):
            flow = following(task, flow, hints.key)
        if hints.offered is not None and _shapes(hints.offered) == _shapes(flow):
            both, sampling = (flow, flow._replace(weights=hints.offered.weights)), sampling_for(task, flow, exact=False)
            flow = min(
                both, key=lambda each: np.nan_to_num(appraise(task, each, sampling)[0].losses.mean(), nan=np.inf)
            )
        return attempt_from(task, flow, self, exact=False)


def _shapes(flow: Flow) -> object:
    return jax.tree.structure(flow), [leaf.shape for leaf in jax.tree.leaves(flow)]
