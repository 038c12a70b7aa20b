"""`Fit`, the public face of the dynamics that `fit` learnt."""

from typing import Any, Final, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, is_concrete
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_key, as_points, as_scalar
from nfist_jax.base.record import Record, short_repr, static
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.warning import warn
from nfist_jax.learning.forecast import simulate_forecast, warn_of_extrapolation
from nfist_jax.objective.simulator import CHUNK_STEPS
from nfist_jax.objective.uncontrolled import heun_drifts
from nfist_jax.problems.smooth_drift import SmoothField
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution
from nfist_jax.streams.flow import Streams

# A forecast to a traced time takes this many steps, since their number cannot depend on that time. Far fewer would not
# follow the drift through many legs, and every traced forecast pays for them all.
TRACED_FORECAST_STEPS = 1000
# A forecast's steps are this many times shorter than the fit's, since errors add up over a long one. The work grows in
# proportion, while the error of Heun's method in the drift falls as the square.
FORECAST_REFINEMENT = 4
# A forecast is refused if it spans more than this many of the fit's steps.
MOST_FORECAST_STEPS: Final = 10**6


class Fit(Record):
    """A pytree with the dynamics `dX = drift(X, t) dt + sqrt(2 gamma) dW` that `fit` learnt. It also comes from `load`.

    Attributes:
        misfit: For each leg, the nats that the dynamics leave unexplained: the relative entropy of the later snapshot
            from where they carry the earlier one, less its sampling noise. Above 0.3 it comes with a warning.

    Examples:
        >>> learnt.misfit.shape, bool(learnt.misfit.max() < 0.01)
        ((2,), True)
    """

    _solution: Solution
    misfit: Float[Array, " legs"]
    # The longest time step of the SDE that follows the drift in every leg.
    _step: float = static()

    def __repr__(self) -> str:
        if isinstance(self.params, SmoothField):
            params = "<a smooth field>"
        elif len(jax.tree.leaves(self.params)) <= 8:
            params = str(jax.tree.map(short_repr, self.params)).replace("'", "")
        else:
            params = short_repr(self.params)
        return f"Fit(params={params}, gamma={short_repr(self.gamma)}, misfit={short_repr(self.misfit)})"

    @property
    def _task(self) -> Snapshots:
        return cast(Snapshots, self._solution._task)

    @property
    def params(self) -> Any:
        """The drift's parameters, in the structure that they were given in. A smooth field's have no meaning alone.

        Examples:
            >>> round(float(learnt.params), 1)
            0.7
        """
        return self._task.params

    @property
    def gamma(self) -> Scalar:
        """The noise, as it was learnt or given.

        Examples:
            >>> round(float(learnt.gamma), 1)
            0.7
        """
        return self._task.gamma

    @property
    def solution(self) -> Solution:
        """The evolution through the snapshots under the learnt drift, as `solve` gives it with `refine=0`.

        Outside a trace, one that has not converged comes with a warning.

        Examples:
            >>> learnt.solution.transport([[4.0]], 1.0).round(1).tolist()
            [[2.0]]
        """
        converged = self._solution.converged
        if is_concrete(converged) and not converged.ndim and not converged:
            warn(
                "the evolution between the snapshots is rough, as its report() explains. The learnt numbers and the "
                "forecasts do not depend on it. To improve it, solve Snapshots with this drift, params and gamma"
            )
        return self._solution

    def drift(self, x: ArrayLike, t: Any) -> Array:
        """Return the learnt drift. If it reads the population, that is the points `x`.

        Args:
            x: Points `(n, d)`, or one point `(d,)`.
            t: Any time, in the units of the task's `times`.

        Returns:
            A vector for each point, `(n, d)`.

        Examples:
            >>> learnt.drift([[10.0], [20.0]], 0.0).round().tolist()
            [[-7.0], [-14.0]]
        """
        points, is_single = self._checked_points(x)
        drifts = _learnt_drifts(self._task.frozen()._only("drift"), points, self._checked_elapsed(t, "t"))
        return drifts[0] if is_single else drifts

    def forecast(self, key: PRNGKeyArray, x: ArrayLike, t: Any, *, start: Any = None) -> Array:
        """Carry points forwards by the learnt SDE. Outside a trace, it warns if they leave the region of the data.

        If the drift reads the population, that is the points themselves. If it reads the time, it is followed in at
        least 4,000 steps. To a traced time there are 1,000, and the result is NaN if those are too few.

        Args:
            key: The seed of the noise.
            x: Points `(n, d)` at the time `start`.
            t: A later time, which may lie past the last snapshot.
            start: `None` is the last snapshot's time.

        Returns:
            Their positions at `t`, `(n, d)`.

        Examples:
            >>> round(float(learnt.forecast(key, jnp.ones((4000, 1)), 3.0).mean()), 1)
            0.5
        """
        points, is_single = self._checked_points(x)
        key = as_key(key)
        task = self._task.frozen()
        start_time = task.horizon if start is None else self._checked_elapsed(start, "start")
        end_time = self._checked_elapsed(t, "t")
        if is_concrete((start_time, end_time)):
            step_count = self._forecast_step_count(float(end_time) - float(start_time))
        else:
            step_count = TRACED_FORECAST_STEPS

        ends, watched_paths = simulate_forecast(task._only("drift"), key, points, start_time, end_time, step_count)
        if is_tracing(ends):
            is_valid = (start_time <= end_time) & (end_time - start_time <= 2 * step_count * self._step)
            ends = jnp.where(is_valid, ends, np.nan)
        else:
            warn_of_extrapolation(cast(Streams, self._solution._flow), as_float64(watched_paths), as_float64(ends))
        return ends[0] if is_single else ends

    def _checked_points(self, x: ArrayLike) -> tuple[Points, bool]:
        """Return the points as rows, and whether a single point was given."""
        if self.misfit.ndim > 1:
            raise ValueError(f"this is a batch of fits of shape {self.misfit.shape[:-1]}; evaluate it under jax.vmap")
        return as_points(x, self._task.initial.dim, "x")

    def _checked_elapsed(self, t: Any, name: str) -> Any:
        """Return a user's time counted from the first snapshot. A concrete one stays on the host."""
        time = as_scalar(self._task.as_times(t, name), name)
        if not is_concrete(time):
            return time - self._task._first_stop()
        host_time = np.asarray(time)
        if not np.isfinite(host_time):
            raise ValueError(f"{name} must be finite, but is {host_time}")
        return host_time - self._task._first_stop()

    def _forecast_step_count(self, duration: float) -> int:
        """Return the number of steps for a forecast of this duration, which fill whole chunks of the simulator."""
        if duration < 0:
            raise ValueError(
                f"t is {-duration:.7g} before start, but a forecast runs forwards only. start is the last snapshot's "
                "time unless you give it; to go backwards between snapshots, use solution.transport"
            )
        if duration > MOST_FORECAST_STEPS * self._step:
            raise ValueError(
                f"t is {duration:.3g} after start, but the drift needs steps of {self._step:.3g}; check its units"
            )
        step_count = FORECAST_REFINEMENT * duration / self._step
        assert self._task._drifting is not None
        if self._task._drifting._drift_reads_time():
            # Such a drift may do anything after the last snapshot, so the fit's step says little.
            step_count = max(step_count, FORECAST_REFINEMENT * TRACED_FORECAST_STEPS)
        return CHUNK_STEPS * (1 + int(step_count / CHUNK_STEPS))


@compiled
def _learnt_drifts(task: Task, x: Points, t: Scalar) -> Points:
    """Return the task's own drift, as the first stage of a step that has no length and no noise."""
    return heun_drifts(task, x, t, 0 * t, 0 * x)[0]
