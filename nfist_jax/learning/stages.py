"""The stages of a fit, from coarse to fine.

The first stage matches each snapshot's mean and covariance, which works even from a poor start. The second matches the
moments in many windows, unless every snapshot looks like one Gaussian.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_device, on_host
from nfist_jax.learning.cross_validation import minimise_with_cross_validation
from nfist_jax.learning.field_basis import pooled_principal_axes, zero_field
from nfist_jax.learning.least_squares import (
    FitCallback,
    FitState,
    correct_sampling_bias,
    evaluate_fit,
    levenberg_marquardt,
    linearise_fit,
)
from nfist_jax.learning.leg_data import prepare_legs
from nfist_jax.learning.priors import MOST_PRIOR_UPDATES, GaussianPrior, maximise_evidence
from nfist_jax.learning.unknowns import pack_unknowns, with_unknowns
from nfist_jax.learning.windows import many_window_moments, single_window_moments
from nfist_jax.measures import Gaussian
from nfist_jax.pairing.samples import CloudSample
from nfist_jax.problems.smooth_drift import SmoothField, smooth_field
from nfist_jax.problems.snapshots import Snapshots


class LearntDynamics(NamedTuple):
    """The result of a fit's last stage.

    Attributes:
        task: The task, with the learnt params and gamma.
        state: The optimiser's last state. For a smooth field, it is in the coordinates of the leading axes.
        prior: The prior that was chosen.
        misfit: Each leg's misfit in nats, over all the task's dimensions.
        time_step: The shortest step that the SDE needed in any leg.
    """

    task: Snapshots
    state: FitState
    prior: GaussianPrior
    misfit: np.ndarray
    time_step: float


def _minimise_with_evidence(
    state: FitState, prior: GaussianPrior, callback: FitCallback
) -> tuple[FitState, GaussianPrior]:
    """Alternate between minimising and choosing the ridges by their evidence, until those change by under a half."""
    state = levenberg_marquardt(state, prior, callback)
    for _ in range(MOST_PRIOR_UPDATES):
        params = state.legs[0].task.params
        new_prior = maximise_evidence(prior, params, state.unknowns, state.data_hessian(), state.data_gradient())
        if np.allclose(new_prior.ridges, prior.ridges, rtol=0.5, atol=0):
            break
        prior = new_prior
        state = levenberg_marquardt(state, prior, callback)
    return state, prior


def learn_params(
    task: Snapshots, samples: Sequence[CloudSample], key: PRNGKeyArray, callback: FitCallback, learns_gamma: bool
) -> LearntDynamics:
    """Learn the params of the task's drift from a sample of each snapshot, and gamma too if it `learns_gamma`."""
    is_field = isinstance(task.params, SmoothField)
    unknowns = pack_unknowns(task.params, task.gamma)
    prior = GaussianPrior(0.0, unknowns[-1], learns_gamma)
    stages = [single_window_moments(samples[1:])]
    fine_moments = many_window_moments(samples[1:])
    if fine_moments is not None:
        stages.append(fine_moments)

    for observed in stages:
        state = linearise_fit(prepare_legs(task, samples, observed, key), unknowns, prior)
        if state.prediction.lost_fraction.min() > 0.9:
            raise ValueError(
                "with the given params, the drift blows up or is too fast to follow; start them nearer their true "
                "values. A rate is for one unit of times"
            )
        if is_field:
            double_legs = prepare_legs(task, samples, observed, key, span=2)
            state, prior = minimise_with_cross_validation(state, double_legs, prior, callback)
        else:
            state, prior = _minimise_with_evidence(state, prior, callback)
        # The legs' params hold a field's basis at the chosen width.
        task = task.with_params(state.legs[0].task.params)
        unknowns = state.unknowns

    if not is_field:
        state = correct_sampling_bias(state, prior)
    leg_task = on_device(with_unknowns(on_host(state.legs[0].task), state.unknowns))
    task = task.with_params(leg_task.params)._replace(gamma=leg_task.gamma if learns_gamma else task.gamma)
    return LearntDynamics(task, state, prior, state.prediction.misfit, state.shortest_time_step())


def learn_smooth_field(
    task: Snapshots, samples: Sequence[CloudSample], key: PRNGKeyArray, callback: FitCallback, learns_gamma: bool
) -> LearntDynamics:
    """Learn a smooth field as the drift, on the data's leading axes. Any other axes only add to the misfit."""
    axes = pooled_principal_axes(samples)
    projected_samples = list(map(axes.project, samples))
    mean_leg_duration = float(task.horizon) / (len(samples) - 1)
    initial_field = zero_field(projected_samples, mean_leg_duration)
    # These laws only give the task its dimension, since the fit reads the samples.
    placeholder_laws = [Gaussian(initial_field.basis.centre, std=1.0)] * len(samples)
    projected_task = task.with_laws(placeholder_laws).with_drift(smooth_field, initial_field)
    learnt = learn_params(projected_task, projected_samples, key, callback, learns_gamma)

    field = axes.lift(on_host(learnt.task.params), float(learnt.task.gamma))
    task = task.with_drift(smooth_field, field)._replace(gamma=learnt.task.gamma)
    if not len(axes.trailing):
        return learnt._replace(task=task)
    full_legs = prepare_legs(task, samples, single_window_moments(samples[1:]), key)
    full_state = evaluate_fit(full_legs, pack_unknowns(field, task.gamma))
    return learnt._replace(
        task=task,
        misfit=np.maximum(learnt.misfit, full_state.prediction.misfit),
        time_step=min(learnt.time_step, full_state.shortest_time_step()),
    )
