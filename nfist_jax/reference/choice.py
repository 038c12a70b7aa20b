"""Choose the reference solution that fits a task, and pass it the task's numbers in float64."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64, with_numpy_semantics
from nfist_jax.measures import Gaussian, Measure, Mixture
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.control import Control
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.problems.task import Task
from nfist_jax.reference import gaussian, wells
from nfist_jax.reference.metrics import Floats, Trajectories

COVERED_TASKS = (
    "references exist for Gaussian initial laws: Control with one well or with wells of one width, "
    "Bridge to a Gaussian without kl_weight or momentum, and SystemicRisk"
)


def _mean_and_variance(measure: Measure, dense: bool = False) -> tuple[Floats, Floats]:
    """Return a Gaussian's mean, and its covariance matrix if `dense`, or else the variance along each axis."""
    if isinstance(measure, Gaussian):
        if dense:
            return as_float64(measure.mean), as_float64(measure.covariance())
        if measure.cov is None or measure.dim == 1:
            return as_float64(measure.mean), as_float64(measure.axis_std()) ** 2
    raise ValueError(f"there is no reference for this {type(measure).__name__}; {COVERED_TASKS}")


@with_numpy_semantics
def true_moments(task: Task) -> gaussian.MomentPath:
    """Return the true mean and covariance as a function of time, for a task whose population stays Gaussian."""
    horizon, gamma = float(task.horizon), float(task.gamma)
    if isinstance(task, Bridge) and task.kl_weight is None and task.order == 1:
        dense = any(getattr(end, "cov", None) is not None for end in (task.initial, task.target))
        start, end = _mean_and_variance(task.initial, dense), _mean_and_variance(task.target, dense)
        return gaussian.bridge(start, end, gamma, horizon)
    if isinstance(task, SystemicRisk):
        coefficients: dict[str, Any] = {
            name: float(getattr(task, name)) for name in ("a", "q", "epsilon", "c", "sigma")
        }
        return gaussian.systemic_risk(*_mean_and_variance(task.initial), **coefficients, horizon=horizon)
    if isinstance(task, Control) and isinstance(task.wells, Gaussian):
        return gaussian.single_well(*_mean_and_variance(task.initial), *_mean_and_variance(task.wells), gamma, horizon)
    if isinstance(task, Control) and not isinstance(task.wells, Measure) and len(task.wells) == 1:
        well, well_var = as_float64(task.wells)[0], as_float64(task.well_std) ** 2
        return gaussian.single_well(*_mean_and_variance(task.initial), well, well_var, gamma, horizon)
    raise ValueError(f"there is no reference for this {type(task).__name__}; {COVERED_TASKS}")


def wells_task(task: Control) -> wells.WellsTask:
    """Return the numbers of a task whose wells all have one width. Wells of zero weight are left out."""
    mean, variances = _mean_and_variance(task.initial)
    has_explicit_wells = isinstance(task.wells, Mixture) or not isinstance(task.wells, Measure)
    potential = task.potential() if has_explicit_wells else None
    if potential is None or potential.std is None or np.ptp(as_float64(potential.std)) or task.gamma <= 0:
        raise ValueError(f"a reference for several wells needs noise, and one width for all of them; {COVERED_TASKS}")
    weights = as_float64(potential.weights)
    is_isotropic = np.ptp(variances) == 0
    return wells.WellsTask(
        mean=mean,
        std=float(variances[0] ** 0.5) if is_isotropic else variances**0.5,
        wells=as_float64(potential.means)[weights > 0],
        well_std=float(as_float64(potential.std).max()),
        gamma=float(task.gamma),
        horizon=float(task.horizon),
        log_weights=np.log(weights[weights > 0] / weights.max()),
    )


def trajectories(task: Task, x: Any, times: Any, *, at: Any = None) -> Trajectories:
    """Return the true probability flow of a `Control`, a Gaussian `Bridge` or `SystemicRisk`, in float64.

    Args:
        task: Its initial law must be a Gaussian.
        x: Starting points `(n, d)`.
        times: The times at which to report the flow, `(m,)`.
        at: Points `(m, n, d)` at which to take the scores, as the paper does at predicted positions. `None` takes them
            along the true flow.

    Returns:
        `Trajectories`.

    Examples:
        >>> task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5)
        >>> nf.reference.trajectories(task, [1.0], [1.0]).positions.round(6).tolist()
        [[[5.0]]]
    """
    x, times = as_float64(x).reshape(-1, task.initial.dim), as_float64(times)
    at = None if at is None else as_float64(at)
    if isinstance(task, Control) and not task.is_quadratic():
        return wells.wells_flow(wells_task(task), x, times, at)
    return gaussian.gaussian_flow(true_moments(task), x, times, at)
