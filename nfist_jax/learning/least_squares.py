"""The Levenberg–Marquardt method for a fit's unknowns, on the host.

    loss = |r|^2 / 2 + the prior's loss,    step = -inverse(H + damping diag(s) + diag(penalty)) g

Here r are the residuals of all the legs, and g is the loss's gradient. H = J^T J + the prior's precisions is the
Gauss–Newton Hessian, where J is the Jacobian of r. The scales s follow the diagonal of H, and the penalty bounds the
step in each unknown. A leg's residuals are scaled by its effective sample size, so the loss is about a negative
log-posterior, in nats.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.control_flow import precompile, run_in_threads
from nfist_jax.base.tuning import LARGE_FRACTION, NEGLIGIBLE_NATS
from nfist_jax.learning.leg_data import LegData
from nfist_jax.learning.prediction import LegPrediction, leg_jacobians, predict_leg
from nfist_jax.learning.priors import GaussianPrior

# The SDE's steps are shortened until the drift's displacement changes within one by less than this fraction of its
# length. The error of Heun's method, which biases the parameters, goes as its square, and the work as its inverse.
MOST_DRIFT_CHANGE = 0.15
# The most steps of the SDE in a leg. Without a bound, a trial with a stiff or singular drift would stall the fit.
MOST_LEG_STEPS = 512
# It has also converged when a step would gain less than this fraction of the loss. Without that, a model that cannot
# fit large samples would creep on, and a much larger fraction would stop a fit in a flat valley.
LEAST_RELATIVE_GAIN = 2e-3
# The damping at first, relative to the Hessian's diagonal, and that at which the search for a better point ends. The
# first is small enough for nearly a Gauss-Newton step. At the second, a step is too short to gain anything.
INITIAL_FIT_DAMPING, MOST_FIT_DAMPING = 0.03, 1e5
# The iterations of one minimisation. This only ends a fit that creeps on, so it is far more than Gauss-Newton steps
# need near a minimum.
MOST_FIT_ITERATIONS = 150
# An unknown that the residuals hardly feel could leap anywhere, so its step is bounded by about this many times its
# size, or 1 if that is larger. A bound much below 1 would slow down a parameter that has to change its sign.
MOST_RELATIVE_STEP = 2.0
# That bound is relaxed until a step keeps this fraction of its predicted gain. Otherwise a parameter that starts at
# zero, in large units, could hardly move. A fraction near 1 would leave no bound.
LEAST_KEPT_GAIN = 0.1


class FitState(NamedTuple):
    """The unknowns at one iterate, with the legs' predictions there and, once they are computed, their derivatives.

    Attributes:
        legs: The legs, with as many steps of the SDE as these unknowns need, unless the prediction says otherwise.
        unknowns: The parameters, and then the log of gamma.
        prediction: The prediction, with a row for each leg.
        half_jacobians: The residuals' Jacobian as each half of the starts gives it, `(legs, 2, f, p)`.
        half_sample_gradient: The data's gradient as half of the starts would give it, averaged over both halves.
        axis_gamma_jacobians: The residuals' Jacobian in the log of each axis's own gamma, `(legs, f, d)`.
        has_converged: Whether a minimisation ended here because it could gain no more.
    """

    legs: Sequence[LegData]
    unknowns: np.ndarray
    prediction: LegPrediction
    half_jacobians: np.ndarray = np.zeros(())
    half_sample_gradient: np.ndarray = np.zeros(())
    axis_gamma_jacobians: np.ndarray = np.zeros(())
    has_converged: bool = False

    def loss(self, prior: GaussianPrior) -> float:
        return np.sum(self.prediction.residuals**2) / 2 + prior.loss(self.unknowns)

    def data_gradient(self) -> np.ndarray:
        """Return the gradient of the loss without the prior."""
        return np.einsum("lhfp,lf->p", self.half_jacobians, self.prediction.residuals) / 2

    def _halved_jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a matrix for each half of the starts. Their sum is the Jacobian of all the residuals."""
        first, second = (self.half_jacobians[:, half].reshape(-1, len(self.unknowns)) / 2 for half in (0, 1))
        return first, second

    def data_hessian(self) -> np.ndarray:
        """Return the Gauss–Newton Hessian of the loss without the prior."""
        first, second = self._halved_jacobians()
        return (first + second).T @ (first + second)

    def noise_hessian(self) -> np.ndarray:
        """Return the part of `data_hessian` that the starts' sampling noise alone would give."""
        first, second = self._halved_jacobians()
        return (first - second).T @ (first - second)

    def first_legs(self, count: int) -> "FitState":
        """Return the state for the first `count` legs alone. It has no `half_sample_gradient`, a sum over all legs."""
        prediction = LegPrediction(*(rows[:count] for rows in self.prediction))
        return FitState(
            self.legs[:count],
            self.unknowns,
            prediction,
            self.half_jacobians[:count],
            axis_gamma_jacobians=self.axis_gamma_jacobians[:count],
        )

    def step_counts(self) -> np.ndarray:
        """Return the number of the SDE's steps in each leg."""
        return np.array([int(leg.step_count) for leg in self.legs])

    def shortest_time_step(self) -> float:
        return min(float(leg.task.horizon) / int(leg.step_count) for leg in self.legs)


# It is called with the state at each iteration, to show the progress.
FitCallback = Callable[[FitState], None]


def _predict(legs: Sequence[LegData], unknowns: np.ndarray) -> FitState:
    """Return the state at the unknowns, with the legs' steps as they are, and without derivatives."""
    device_unknowns = on_device(unknowns)
    rows = run_in_threads(predict_leg, [(leg, device_unknowns) for leg in legs])
    return FitState(legs, unknowns, LegPrediction(*map(as_float64, zip(*rows, strict=True))))


def _with_enough_steps(state: FitState) -> FitState:
    """Return the state with as many steps in each leg as its drift needs.

    An unstable simulation tells little of how many that is, so they grow at most fivefold before it is run again.
    """
    step_counts = state.step_counts()
    is_unstable = state.prediction.lost_fraction > 0.5
    shortfall = np.where(is_unstable, 4, np.fmin(state.prediction.drift_change / MOST_DRIFT_CHANGE, 4))
    increased = np.minimum(1.25 * shortfall * step_counts + 1, MOST_LEG_STEPS)
    new_counts = np.where(shortfall > 1, increased, step_counts).astype(np.int32)
    if (new_counts == step_counts).all():
        return state
    legs = [leg._replace(step_count=count) for leg, count in zip(state.legs, new_counts, strict=True)]
    return _with_enough_steps(_predict(legs, state.unknowns))


def _with_derivatives(state: FitState, prior: GaussianPrior) -> FitState:
    """Return the state with its derivatives. Those in the log of gamma are zero unless gamma is learnt."""
    count = len(state.unknowns)
    device_unknowns = on_device(state.unknowns)
    rows = run_in_threads(leg_jacobians, [(leg, device_unknowns) for leg in state.legs])
    all_columns, leg_gradients = map(as_float64, zip(*rows, strict=True))
    in_unknowns, in_axis_gammas = np.split(all_columns, [count], -1)
    learnt_mask = np.r_[np.ones(count - 1), prior.learns_gamma]
    return state._replace(
        half_jacobians=learnt_mask * in_unknowns,
        half_sample_gradient=learnt_mask * leg_gradients.sum(axis=0)[:count],
        axis_gamma_jacobians=in_axis_gammas.mean(axis=1),
    )


def evaluate_fit(legs: Sequence[LegData], unknowns: np.ndarray) -> FitState:
    """Return the state at the unknowns, with enough steps in each leg, but without derivatives."""
    precompile(predict_leg, legs[0], on_device(unknowns))
    return _with_enough_steps(_predict(legs, unknowns))


def linearise_fit(legs: Sequence[LegData], unknowns: np.ndarray, prior: GaussianPrior) -> FitState:
    """Return the state at the unknowns, with enough steps in each leg, and with derivatives."""
    precompile(leg_jacobians, legs[0], on_device(unknowns))
    return _with_derivatives(evaluate_fit(legs, unknowns), prior)


def _predicted_gain(hessian: np.ndarray, diagonal: np.ndarray, gradient: np.ndarray) -> float:
    """Return what a Newton step would gain on a quadratic loss, with `diagonal` added to its Hessian."""
    return gradient @ np.linalg.solve(hessian + np.diag(diagonal), gradient) / 2


def _step_penalty(unknowns: np.ndarray, hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Return the addition to the Hessian's diagonal that bounds each unknown's step, as a trust region does.

    It is divided by ten until the step keeps enough of its gain, so it gives way once little else is left to gain.
    """
    no_penalty = 0 * unknowns
    full_gain = _predicted_gain(hessian, no_penalty, gradient)
    sizes = np.r_[np.maximum(np.abs(unknowns[:-1]), 1), 1]
    for decade in range(40):
        penalty = abs(full_gain) / (MOST_RELATIVE_STEP * sizes) ** 2 / 10.0**decade
        if _predicted_gain(hessian, penalty, gradient) >= LEAST_KEPT_GAIN * full_gain:
            return penalty
    return no_penalty


def levenberg_marquardt(state: FitState, prior: GaussianPrior, callback: FitCallback) -> FitState:
    """Minimise the loss, from a state that has its derivatives."""
    damping = INITIAL_FIT_DAMPING
    scales = np.zeros(len(state.unknowns))
    for _ in range(MOST_FIT_ITERATIONS):
        callback(state)
        loss = state.loss(prior)
        gradient = state.data_gradient() + prior.gradient(state.unknowns)
        hessian = state.data_hessian() + np.diag(prior.precisions(state.unknowns))
        scales = np.maximum(scales / 2, np.diag(hessian))
        least_gain = max(NEGLIGIBLE_NATS, LEAST_RELATIVE_GAIN * loss)
        if _predicted_gain(hessian, 1e-7 * scales + 1e-300, gradient) < least_gain:
            return state._replace(has_converged=True)

        penalty = _step_penalty(state.unknowns, hessian + np.diag(damping * scales + 1e-300), gradient)
        while True:
            step = -np.linalg.solve(hessian + np.diag(damping * scales + penalty), gradient)
            trial = _predict(state.legs, state.unknowns + step)
            gain = loss - trial.loss(prior)
            keeps_points = (trial.prediction.lost_fraction < state.prediction.lost_fraction + LARGE_FRACTION).all()
            if gain > 0 and keeps_points:
                break
            damping = max(5 * damping, 1e-4)
            if damping > MOST_FIT_DAMPING:
                return state._replace(has_converged=True)

        # The quadratic model predicts a gain of `-(gradient + hessian @ step / 2) @ step`.
        is_model_accurate = gain > -0.6 * (gradient + hessian @ step / 2) @ step
        state = _with_derivatives(_with_enough_steps(trial), prior)
        if is_model_accurate:
            damping = damping / 8
        elif gain < least_gain:
            return state._replace(has_converged=True)
    return state


def correct_sampling_bias(state: FitState, prior: GaussianPrior) -> FitState:
    """Take one Newton step on the jackknife's gradient, `2 g - g_half`, which lacks the bias of a finite sample.

    The bias arises because dynamics that forget the starts' sampling noise seem to fit better. The step is not taken if
    it raises the loss by a tenth, which only unknowns that the data cannot pin down would ask for.
    """
    hessian = state.data_hessian()
    diagonal = 1e-5 * np.diag(hessian) + prior.precisions(state.unknowns) + 1e-300
    damped_hessian = hessian + state.noise_hessian() + np.diag(diagonal)
    gradient = 2 * state.data_gradient() - state.half_sample_gradient + prior.gradient(state.unknowns)
    corrected = _predict(state.legs, state.unknowns - np.linalg.solve(damped_hessian, gradient))
    if corrected.loss(prior) < 1.1 * state.loss(prior):
        return state._replace(unknowns=corrected.unknowns, prediction=corrected.prediction)
    return state
