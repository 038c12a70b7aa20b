"""The warnings of a fit: unknowns that the data cannot pin down, and legs that it fits badly.

Standard errors come from the Laplace approximation. With H the Gauss–Newton Hessian, N the part of it that sampling
noise alone would give, and S the diagonal matrix of the unknowns' scales,

    relative error_i^2 = [inverse(I + max(S (H - NOISE_HESSIAN_MULTIPLE N) S, 0))]_ii,

where the maximum is taken over the eigenvalues. Whether one gamma suits all the axes is a score test.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Points, Scalar, as_float64, on_device
from nfist_jax.base.compiling import compiled
from nfist_jax.base.tuning import FEW_DRAWS, LARGE_NATS, MOST_NAMED, SMALL_FRACTION
from nfist_jax.learning.least_squares import MOST_DRIFT_CHANGE, FitState
from nfist_jax.learning.leg_data import LegData
from nfist_jax.learning.priors import GaussianPrior
from nfist_jax.learning.stages import LearntDynamics
from nfist_jax.learning.unknowns import UnknownVector, learnt_leaves, with_unknowns
from nfist_jax.objective.uncontrolled import heun_drifts
from nfist_jax.problems.smooth_drift import SmoothField

# The information in a direction counts only beyond this many times what sampling noise alone would give. That noise is
# estimated from one pair of halves, so near 1 it would often pass for information. Much more would hide what is real.
NOISE_HESSIAN_MULTIPLE = 4.0
# An unknown is not pinned down if its standard error is over this fraction of its scale. It must be well below 1, which
# is the error without any data, and above the few percent that a good fit leaves.
MOST_PARAMETER_ERROR = 0.2
# The significance level of the test for unequal noise. It is small because every fit makes the test, and a much smaller
# one would miss real differences in small samples.
UNEQUAL_NOISE_LEVEL = 0.005


class DriftStatistics(NamedTuple):
    """The learnt drift at the starts of the legs. Each field has a row for each leg."""

    mean_square: np.ndarray
    mean_square_derivatives: np.ndarray
    mean_jacobian: np.ndarray


@compiled
def _leg_drift_statistics(leg: LegData, unknowns: UnknownVector) -> tuple[Scalar, UnknownVector, Float[Array, "d d"]]:
    """Return the drift's mean square, that of its derivative in each unknown, and its mean Jacobian in the position."""
    starts = leg.starts[0, :FEW_DRAWS]
    t = leg.task.horizon / 2

    def drifts_of(unknowns: UnknownVector, x: Points = starts) -> Points:
        return heun_drifts(with_unknowns(leg.task, unknowns), x, t, 0 * t, 0 * x)[0]

    drifts, drifts_jvp = jax.linearize(drifts_of, unknowns)
    mean_square_derivatives = jax.lax.map(
        lambda direction: jnp.nanmean(drifts_jvp(direction) ** 2), jnp.eye(len(unknowns)), batch_size=16
    )
    mean_jacobian = jax.jacfwd(lambda shift: jnp.nanmean(drifts_of(unknowns, starts + shift), axis=0))(0 * starts[0])
    return jnp.nanmean(drifts**2), mean_square_derivatives, mean_jacobian


def _drift_statistics(state: FitState) -> DriftStatistics:
    device_unknowns = on_device(state.unknowns)
    rows = jax.device_get([_leg_drift_statistics(leg, device_unknowns) for leg in state.legs])
    return DriftStatistics(*map(as_float64, zip(*rows, strict=True)))


def _unknown_scales(state: FitState, drift: DriftStatistics) -> np.ndarray:
    """Return the scale that each unknown's error is judged against. For the log of gamma it is 1.

    For a parameter it is the change that would alter the drift by the agents' whole speed, which includes that of
    diffusion. If the parameter itself is larger, it is its size, up to four times that change.
    """
    variance = np.mean([as_float64(leg.starts).var(axis=1).mean() for leg in state.legs])
    duration = np.mean([float(leg.task.horizon) for leg in state.legs])
    gamma = np.exp(state.unknowns[-1])
    squared_speed = drift.mean_square.mean() + gamma**2 / (variance + gamma * duration)
    units = np.sqrt(squared_speed / (drift.mean_square_derivatives.mean(axis=0) + 1e-200))
    return np.r_[np.clip(np.abs(state.unknowns), units, 4 * units)[:-1], 1]


def _relative_errors(state: FitState, scales: np.ndarray) -> np.ndarray:
    """Return each unknown's standard error over its scale. It is 1 for one that the data say nothing of."""
    information = state.data_hessian() - NOISE_HESSIAN_MULTIPLE * state.noise_hessian()
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(scales * information * scales[:, None]))
    return np.sqrt(eigenvectors**2 @ (1 / (1 + eigenvalues.clip(0))))


def _unequal_noise_bias(state: FitState, prior: GaussianPrior) -> np.ndarray:
    """Return how far each parameter would move if each axis had its own gamma, or zeros if one gamma suffices."""
    count, dim = len(state.unknowns), state.axis_gamma_jacobians.shape[-1]
    jacobian = np.concatenate([state.half_jacobians.mean(axis=1), state.axis_gamma_jacobians], axis=-1)
    jacobian = jacobian.reshape(-1, count + dim)
    # The log of each axis's factor on gamma has a standard normal prior.
    hessian = jacobian.T @ jacobian + np.diag(np.r_[prior.precisions(state.unknowns), np.ones(dim)])
    hessian += np.diag(1e-7 * np.diag(hessian) + 1e-300)
    gradient = jacobian.T @ state.prediction.residuals.ravel() + np.r_[prior.gradient(state.unknowns), np.zeros(dim)]

    step_with_axis_gammas = -np.linalg.solve(hessian, gradient)
    step_with_one_gamma = -np.linalg.solve(hessian[:count, :count], gradient[:count])
    statistic = gradient[:count] @ step_with_one_gamma - gradient @ step_with_axis_gammas
    if statistic > scipy.stats.chi2.isf(UNEQUAL_NOISE_LEVEL, dim):
        return (step_with_axis_gammas[:count] - step_with_one_gamma)[:-1]
    return np.zeros(count - 1)


def _parameter_names(params: Any, is_chosen: np.ndarray) -> list[str]:
    """Return the names of the chosen parameters, or a count of them if they are too many to list."""
    names = [
        f"{name}{list(index)}" if index else name
        for name, leaf in learnt_leaves(params).items()
        for index in np.ndindex(leaf.shape)
    ]
    chosen = [name for name, flag in zip(names, is_chosen, strict=True) if flag]
    return chosen if len(chosen) <= MOST_NAMED else [f"{len(chosen)} of the {len(names)} numbers in params"]


def _identifiability_warnings(learnt: LearntDynamics, scales: np.ndarray) -> Iterator[str]:
    is_uncertain = _relative_errors(learnt.state, scales) > MOST_PARAMETER_ERROR
    names = _parameter_names(learnt.task.params, is_uncertain[:-1])
    if learnt.prior.learns_gamma and is_uncertain[-1]:
        names.append("gamma")
    if not names:
        return
    message = (
        f"the snapshots cannot pin down {', '.join(names)}: other values fit as well. Give some of them, or add "
        "snapshots from far off the steady state"
    )
    if is_uncertain[:-1].sum() > MOST_NAMED:
        message += ". That is usual for a network's weights, whose drift may still be right"
    yield message


def _unequal_noise_warnings(learnt: LearntDynamics, scales: np.ndarray) -> Iterator[str]:
    is_biased = np.abs(_unequal_noise_bias(learnt.state, learnt.prior)) > MOST_PARAMETER_ERROR / 2 * scales[:-1]
    names = _parameter_names(learnt.task.params, is_biased)
    if names and learnt.task.initial.dim > 1:
        yield (
            f"the noise differs between the axes, but the fit has one gamma, which biases {', '.join(names)}; "
            "rescale the columns until their noise is alike"
        )


def _aliasing_warnings(learnt: LearntDynamics, drift: DriftStatistics) -> Iterator[str]:
    """Warn of a rotation above the Nyquist frequency, which evenly spaced snapshots cannot tell from a slower one."""
    durations = np.diff(learnt.task.calendar())
    angular_speeds = np.abs(np.linalg.eigvals(np.nan_to_num(drift.mean_jacobian)).imag).max(axis=1)
    turns = np.median(angular_speeds * durations) / 2 / np.pi
    is_evenly_spaced = np.ptp(durations) < 0.05 * durations.mean()
    if learnt_leaves(learnt.task.params) and turns > 0.5 and is_evenly_spaced:
        yield (
            f"the learnt drift makes {turns:.2g} turns from one snapshot to the next, so a slower one may fit as well; "
            "start params from slower rates, or add a snapshot at an uneven time"
        )


def _given_drift_warnings(learnt: LearntDynamics) -> Iterator[str]:
    """Yield the warnings about the parameters of a drift that the user gave."""
    drift = _drift_statistics(learnt.state)
    scales = _unknown_scales(learnt.state, drift)
    yield from _identifiability_warnings(learnt, scales)
    yield from _unequal_noise_warnings(learnt, scales)
    yield from _aliasing_warnings(learnt, drift)


def _smooth_field_warnings(learnt: LearntDynamics) -> Iterator[str]:
    state, prior = learnt.state, learnt.prior
    if len(state.legs) == 1:
        yield "two snapshots cannot pin down a field or its noise, so this is only one that joins them; add a snapshot"
    elif prior.learns_gamma:
        hessian = state.data_hessian() + np.diag(prior.precisions(state.unknowns))
        log_gamma_variance = np.linalg.inv(hessian)[-1, -1]
        if log_gamma_variance > (2 * MOST_PARAMETER_ERROR) ** 2:
            yield "the snapshots cannot pin down gamma: other values fit as well, with another field. Give gamma"


def _leg_warnings(learnt: LearntDynamics) -> Iterator[str]:
    """Yield the warnings about legs that are fitted badly, that lose paths, or whose drift is too fast to follow."""
    times = learnt.task.calendar()
    prediction = learnt.state.prediction

    def describe_legs(is_chosen: np.ndarray, figures: np.ndarray, template: str) -> str:
        texts = [
            f"from t = {times[leg]:.10g} to {times[leg + 1]:.10g} ({template.format(figures[leg])})"
            for leg in np.flatnonzero(is_chosen)
        ]
        remainder = f" and {len(texts) - MOST_NAMED} more" if len(texts) > MOST_NAMED else ""
        return ", ".join(texts[:MOST_NAMED]) + remainder

    fits_badly = ~(learnt.misfit < LARGE_NATS)
    if fits_badly.any():
        legs = describe_legs(fits_badly, learnt.misfit, "{:.2g} nats")
        is_field = isinstance(learnt.task.params, SmoothField)
        remedy = "give a drift" if is_field else "check the drift's form, or start params nearer their true values"
        yield (
            f"the learnt dynamics fit badly {legs}, so do not trust their numbers or forecasts; {remedy}. Also look "
            "for outliers, and for columns of unlike units"
        )
    loses_paths = prediction.lost_fraction > SMALL_FRACTION
    if loses_paths.any():
        legs = describe_legs(loses_paths, prediction.lost_fraction, "{:.0%}")
        yield f"the drift is not finite on some paths {legs}; define it everywhere"
    is_too_stiff = prediction.drift_change > 2 * MOST_DRIFT_CHANGE
    if is_too_stiff.any():
        legs = describe_legs(is_too_stiff, learnt.state.step_counts(), "{} steps")
        yield (
            f"the drift changes too fast to be followed {legs}, so the numbers may be off; eliminate its fastest "
            "variables"
        )


def fit_warnings(learnt: LearntDynamics) -> Iterator[str]:
    """Yield the text of each warning that a finished fit calls for."""
    yield from _leg_warnings(learnt)
    if not learnt.state.has_converged:
        yield "the fit was still improving when it stopped; fit again from its params"
    if isinstance(learnt.task.params, SmoothField):
        yield from _smooth_field_warnings(learnt)
    else:
        yield from _given_drift_warnings(learnt)


def integer_params_warning(params: Any) -> str | None:
    """Return the warning that integers in `params` are not learnt, or `None` if it holds none."""
    names = [
        f"params{jax.tree_util.keystr(path)}"
        for path, leaf in jax.tree.leaves_with_path(params)
        if jax.dtypes.issubdtype(leaf.dtype, np.integer)
    ]
    if not names:
        return None
    return f"integers are not learnt, so {', '.join(names)} will stay as given; to learn 1, write 1.0"
