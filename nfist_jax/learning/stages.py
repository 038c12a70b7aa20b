"""The stages of a fit: first by each snapshot's mean and covariance, which find the way from afar, then in detail."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device, on_host
from nfist_jax.learning.comparisons import comparisons
from nfist_jax.learning.least_squares import Estimate, estimate_at, minimised, predicted_at, unbiased
from nfist_jax.learning.priors import Prior, by_evidence
from nfist_jax.learning.smoothing import MOST_CHOICES, blank_field, leading_axes, smoothed
from nfist_jax.learning.unknowns import unknowns_of, with_unknowns
from nfist_jax.learning.windows import detailed_sights, whole_sights
from nfist_jax.measures import Gaussian
from nfist_jax.pairing.clouds import Sample
from nfist_jax.problems.field import Field, smooth_field
from nfist_jax.problems.snapshots import Snapshots


class Learnt(NamedTuple):
    """The `task` has the learnt numbers, and `misfit` is in all its dimensions."""

    task: Snapshots
    estimate: Estimate
    prior: Prior
    misfit: np.ndarray
    step: float


def _shrunk(now: Estimate, prior: Prior, report: Callable[[Estimate], None]) -> tuple[Estimate, Prior]:
    now = minimised(now, prior, report)
    for _ in range(MOST_CHOICES):
        chosen = by_evidence(prior, now.legs[0].task.params, now.unknowns, now.information()[0], now.gradient())
        if np.allclose(chosen.ridges, prior.ridges, rtol=0.5, atol=0):
            break
        now, prior = minimised(now, chosen, report), chosen
    return now, prior


def learnt(
    task: Snapshots,
    samples: Sequence[Sample],
    key: PRNGKeyArray,
    report: Callable[[Estimate], None],
    learns_gamma: bool,
) -> Learnt:
    unknowns, is_field = unknowns_of(task.params, task.gamma), isinstance(task.params, Field)
    prior = Prior(0.0, unknowns[-1], learns_gamma)
    for sights in filter(None, (whole_sights(samples[1:]), detailed_sights(samples[1:]))):
        now = estimate_at(comparisons(task, samples, sights, key), unknowns, prior)
        if now.found.lost.min() > 0.9:
            raise ValueError(
                "with the given params, the drift blows up or is too fast to follow; start them nearer their true "
                "values. A rate is for one unit of times"
            )
        if is_field:
            now, prior = smoothed(now, comparisons(task, samples, sights, key, 2), prior, report)
        else:
            now, prior = _shrunk(now, prior, report)
        task, unknowns = task.with_params(now.legs[0].task.params), now.unknowns
    now = now if is_field else unbiased(now, prior)
    leg = on_device(with_unknowns(on_host(now.legs[0].task), now.unknowns))
    task = task.with_params(leg.params)._replace(gamma=leg.gamma if learns_gamma else task.gamma)
    return Learnt(task, now, prior, now.found.misfit, now.shortest_step())


def learnt_field(
    task: Snapshots,
    samples: Sequence[Sample],
    key: PRNGKeyArray,
    report: Callable[[Estimate], None],
    learns_gamma: bool,
) -> Learnt:
    """It is learnt on the data's leading axes alone. Any others only add to the misfit."""
    axes = leading_axes(samples)
    seen = list(map(axes.project, samples))
    blank = blank_field(seen, float(task.horizon) / (len(samples) - 1))
    flat = task.with_laws([Gaussian(blank.basis.centre, std=1.0)] * len(samples)).with_drift(smooth_field, blank)
    found = learnt(flat, seen, key, report, learns_gamma)
    field = axes.lift(on_host(found.task.params), float(found.task.gamma))
    task = task.with_drift(smooth_field, field)._replace(gamma=found.task.gamma)
    if not len(axes.rest):
        return found._replace(task=task)
    whole = predicted_at(comparisons(task, samples, whole_sights(samples[1:]), key), unknowns_of(field, task.gamma))
    misfit = np.maximum(found.misfit, whole.found.misfit)
    return found._replace(task=task, misfit=misfit, step=min(found.step, whole.shortest_step()))
