"""Levenberg and Marquardt's method, on the host, for half the sum of the squared residuals, plus a prior's loss.

A leg's residuals are weighed by the points that they are worth, so the sum is about a negative log-likelihood. The
*numbers* are all the unknowns but the last, which is the log of gamma.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.control_flow import precompile, run_in_threads
from nfist_jax.base.tuning import LARGE_FRACTION
from nfist_jax.learning.prediction import Comparison, Prediction, jacobians, predicted
from nfist_jax.learning.priors import Prior

# The SDE's steps are made shorter until its drift changes by less than this share of a step's length within one.
MOST_CHANGE, MOST_STEPS = 0.15, 512
# It has settled when a step would gain less than this many nats of likelihood, or this share of what is left.
LEAST_GAIN, LEAST_SHARE = 0.05, 2e-3
FIRST_DAMPING, MOST_DAMPING, MOST_ITERATIONS = 0.03, 1e5, 150
# An unknown that the residuals hardly feel could leap anywhere. It moves by about this many times its size, or 1.
REACH = 2.0
# Unless that would leave a step under this share of its gain, as for a number that starts at zero in large units.
LEAST_PROMISE = 0.1


class Estimate(NamedTuple):
    """The `legs` have the steps that these unknowns need, unless their predictions say otherwise.

    What was `found` has a row for each leg. `halves` are the Jacobians from each half of the starts, `(legs, 2, f, p)`.
    `by_axis` is that in the log of each axis's own gamma, `(legs, f, d)`.
    """

    legs: Sequence[Comparison]
    unknowns: np.ndarray
    found: Prediction
    halves: np.ndarray = np.zeros(())
    halved_gradient: np.ndarray = np.zeros(())
    by_axis: np.ndarray = np.zeros(())
    is_settled: bool = False

    def loss(self, prior: Prior) -> float:
        return np.sum(self.found.residuals**2) / 2 + prior.loss(self.unknowns)

    def information(self) -> tuple[np.ndarray, np.ndarray]:
        """Gauss and Newton's Hessian, and the part of it that the starts' sampling noise alone would give."""
        first, second = (self.halves[:, half].reshape(-1, len(self.unknowns)) / 2 for half in (0, 1))
        return (first + second).T @ (first + second), (first - second).T @ (first - second)

    def gradient(self) -> np.ndarray:
        return np.einsum("lhfp,lf->p", self.halves, self.found.residuals) / 2

    def of_first(self, count: int) -> "Estimate":
        """Of so many legs."""
        found = Prediction(*(each[:count] for each in self.found))
        return Estimate(self.legs[:count], self.unknowns, found, self.halves[:count], by_axis=self.by_axis[:count])

    def shortest_step(self) -> float:
        return min(float(leg.task.horizon) / int(leg.steps) for leg in self.legs)


def _at(legs: Sequence[Comparison], unknowns: np.ndarray) -> Estimate:
    there = on_device(unknowns)
    rows = run_in_threads(predicted, [(leg, there) for leg in legs])
    return Estimate(legs, unknowns, Prediction(*map(as_float64, zip(*rows, strict=True))))


def _resolved(estimate: Estimate) -> Estimate:
    """With enough steps in each leg. An unstable step tells little of how many, so they grow fivefold at most."""
    steps, (_, change, _, lost) = np.array([int(leg.steps) for leg in estimate.legs]), estimate.found
    excess = np.where(lost > 0.5, 4, np.fmin(change / MOST_CHANGE, 4))
    wanted = np.where(excess > 1, np.minimum(1.25 * excess * steps + 1, MOST_STEPS), steps).astype(np.int32)
    if (wanted == steps).all():
        return estimate
    legs = [leg._replace(steps=count) for leg, count in zip(estimate.legs, wanted, strict=True)]
    return _resolved(_at(legs, estimate.unknowns))


def _with_jacobians(estimate: Estimate, prior: Prior) -> Estimate:
    there = on_device(estimate.unknowns)
    rows = run_in_threads(jacobians, [(leg, there) for leg in estimate.legs])
    halves, gradients = map(as_float64, zip(*rows, strict=True))
    is_free, (halves, by_axis) = np.r_[np.ones(len(there) - 1), prior.learns_gamma], np.split(halves, [len(there)], -1)
    gradient = is_free * gradients.sum(axis=0)[: len(there)]
    return estimate._replace(halves=is_free * halves, halved_gradient=gradient, by_axis=by_axis.mean(axis=1))


def predicted_at(legs: Sequence[Comparison], unknowns: np.ndarray) -> Estimate:
    """Without Jacobians."""
    precompile(predicted, legs[0], on_device(unknowns))
    return _resolved(_at(legs, unknowns))


def estimate_at(legs: Sequence[Comparison], unknowns: np.ndarray, prior: Prior) -> Estimate:
    precompile(jacobians, legs[0], on_device(unknowns))
    return _with_jacobians(predicted_at(legs, unknowns), prior)


def _restraint(unknowns: np.ndarray, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """What to add to the Hessian's diagonal. It gives way once little else is left to gain."""

    def promised(restraint: Any) -> float:
        return gradient @ np.linalg.solve(hessian + np.diag(restraint), gradient) / 2

    most, sizes = promised(0 * unknowns), np.r_[np.maximum(np.abs(unknowns[:-1]), 1), 1]
    ladder = (abs(most) / (REACH * sizes) ** 2 / 10.0**rung for rung in range(40))
    return next((restraint for restraint in ladder if promised(restraint) >= LEAST_PROMISE * most), 0 * unknowns)


def minimised(now: Estimate, prior: Prior, report: Callable[[Estimate], None]) -> Estimate:
    damping, scales = FIRST_DAMPING, np.zeros(len(now.unknowns))
    for _ in range(MOST_ITERATIONS):
        report(now)
        loss, gradient = now.loss(prior), now.gradient() + prior.gradient(now.unknowns)
        hessian = now.information()[0] + np.diag(prior.precisions(now.unknowns))
        scales, least = np.maximum(scales / 2, np.diag(hessian)), max(LEAST_GAIN, LEAST_SHARE * loss)
        promised = gradient @ np.linalg.solve(hessian + np.diag(1e-7 * scales + 1e-300), gradient) / 2
        if promised < least:
            return now._replace(is_settled=True)
        restraint = _restraint(now.unknowns, hessian + np.diag(damping * scales + 1e-300), gradient)
        while True:
            step = -np.linalg.solve(hessian + np.diag(damping * scales + restraint), gradient)
            trial = _at(now.legs, now.unknowns + step)
            if (gain := loss - trial.loss(prior)) > 0 and (trial.found.lost < now.found.lost + LARGE_FRACTION).all():
                break
            if (damping := max(5 * damping, 1e-4)) > MOST_DAMPING:
                return now._replace(is_settled=True)
        is_foreseen = gain > -0.6 * (gradient + hessian @ step / 2) @ step
        now, damping = _with_jacobians(_resolved(trial), prior), damping / 8 if is_foreseen else damping
        if gain < least and not is_foreseen:
            return now._replace(is_settled=True)
    return now


def unbiased(now: Estimate, prior: Prior) -> Estimate:
    """Without the bias that the jackknife finds: dynamics that forget the starts' sampling noise seem to fit better.

    A move that the data would tell from the fit, which only unknowns that they cannot pin down ask for, is not made.
    """
    hessian, noise = now.information()
    firmness = hessian + noise + np.diag(1e-5 * np.diag(hessian) + prior.precisions(now.unknowns) + 1e-300)
    gradient = 2 * now.gradient() - now.halved_gradient + prior.gradient(now.unknowns)
    moved = _at(now.legs, now.unknowns - np.linalg.solve(firmness, gradient))
    is_close = moved.loss(prior) < 1.1 * now.loss(prior)
    return now._replace(unknowns=moved.unknowns, found=moved.found) if is_close else now
