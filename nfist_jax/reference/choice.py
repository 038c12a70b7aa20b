"""Pick the reference that fits a task."""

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

COVERED = (
    "references exist for Gaussian initial laws: Control with one well or with wells of one width, "
    "Bridge to a Gaussian without kl_weight or momentum, and SystemicRisk"
)


def _law(measure: Measure, dense: bool = False) -> tuple[Floats, Floats]:
    if not isinstance(measure, Gaussian) or measure.cov is not None and measure.dim > 1 and not dense:
        raise ValueError(f"there is no reference for this {type(measure).__name__}; {COVERED}")
    return as_float64(measure.mean), as_float64(measure.covariance()) if dense else as_float64(measure.axis_std()) ** 2


@with_numpy_semantics
def moments(task: Task) -> gaussian.Moments:
    """The true mean and covariance over time, for a task whose population stays Gaussian."""
    horizon, gamma = float(task.horizon), float(task.gamma)
    if isinstance(task, Bridge) and task.kl_weight is None and task.order == 1:
        dense = any(getattr(end, "cov", None) is not None for end in (task.initial, task.target))
        return gaussian.bridge(_law(task.initial, dense), _law(task.target, dense), gamma, horizon)
    if isinstance(task, SystemicRisk):
        numbers: dict[str, Any] = {name: float(getattr(task, name)) for name in ("a", "q", "epsilon", "c", "sigma")}
        return gaussian.systemic_risk(*_law(task.initial), **numbers, horizon=horizon)
    if isinstance(task, Control) and isinstance(task.wells, Gaussian):
        return gaussian.single_well(*_law(task.initial), *_law(task.wells), gamma, horizon)
    if isinstance(task, Control) and not isinstance(task.wells, Measure) and len(task.wells) == 1:
        return gaussian.single_well(
            *_law(task.initial), as_float64(task.wells)[0], as_float64(task.well_std) ** 2, gamma, horizon
        )
    raise ValueError(f"there is no reference for this {type(task).__name__}; {COVERED}")


def wells_task(task: Control) -> wells.WellsTask:
    mean, variances = _law(task.initial)
    potential = task.potential() if isinstance(task.wells, Mixture) or not isinstance(task.wells, Measure) else None
    if potential is None or potential.std is None or np.ptp(as_float64(potential.std)) or task.gamma <= 0:
        raise ValueError(f"a reference for several wells needs noise, and one width for all of them; {COVERED}")
    weights = as_float64(potential.weights)
    numbers = float(as_float64(potential.std).max()), float(task.gamma), float(task.horizon)
    return wells.WellsTask(
        mean,
        variances**0.5 if np.ptp(variances) else float(variances[0] ** 0.5),
        as_float64(potential.means)[weights > 0],
        *numbers,
        np.log(weights[weights > 0] / weights.max()),
    )


def trajectories(task: Task, x: Any, times: Any, *, at: Any = None) -> Trajectories:
    """The true probability flow of a `Control`, a Gaussian `Bridge` or `SystemicRisk`, in float64.

    Args:
        task: Its initial law must be a Gaussian.
        x: Starting points `(n, d)`.
        times: `(m,)`.
        at: Points `(m, n, d)` at which to take the scores, as the paper does at predicted positions. `None` takes them
            along the true flow.

    Returns:
        `Trajectories`.

    Example:
        >>> task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5)
        >>> nf.reference.trajectories(task, [1.0], [1.0]).positions.round(6).tolist()
        [[[5.0]]]
    """
    x, times = as_float64(x).reshape(-1, task.initial.dim), as_float64(times)
    at = None if at is None else as_float64(at)
    if isinstance(task, Control) and not task.is_quadratic():
        return wells.follow(wells_task(task), x, times, at)
    return gaussian.follow(moments(task), x, times, at)
