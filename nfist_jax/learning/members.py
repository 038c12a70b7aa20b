"""Learnt dynamics: what `fit` returns."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, is_concrete
from nfist_jax.base.compiling import compiled
from nfist_jax.base.inputs import as_key, as_points, as_scalar
from nfist_jax.base.record import Record, short_repr, static
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import FEW_DRAWS, LARGE_FRACTION
from nfist_jax.learning.forecast import carried, region_of, share_outside
from nfist_jax.objective.idle import heun_drifts
from nfist_jax.objective.simulator import CHUNK
from nfist_jax.problems.field import Field
from nfist_jax.problems.task import Task
from nfist_jax.solution.members import Solution

# A forecast to a traced time takes this many steps, and any other at most the second number.
TRACED_STEPS, MOST_STEPS = 1000, 10**6
# Errors add up over a long forecast, so its steps are shorter than the fit's. A drift that reads the time may do
# anything later, and is followed in at least the second number of them.
FINER = 4


class Fit(Record):
    """A pytree with the dynamics `dX = drift(X, t) dt + sqrt(2 gamma) dW` that `fit` learnt. It also comes from `load`.

    Attributes:
        misfit: For each leg, the nats that the dynamics leave unexplained: the relative entropy of the later snapshot
            from where they carry the earlier one, less its sampling noise. Above 0.3 it comes with a warning.

    Example:
        >>> learnt.misfit.shape, bool(learnt.misfit.max() < 0.01)
        ((2,), True)
    """

    _solution: Solution
    misfit: Float[Array, " legs"]
    # The longest step that follows the drift.
    _step: float = static()

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.params)
        params = (
            str(jax.tree.map(short_repr, self.params)).replace("'", "") if len(leaves) <= 8 else short_repr(self.params)
        )
        params = "<a smooth field>" if isinstance(self.params, Field) else params
        return f"Fit(params={params}, gamma={short_repr(self.gamma)}, misfit={short_repr(self.misfit)})"

    @property
    def _task(self) -> Any:
        return self._solution._task

    @property
    def params(self) -> Any:
        """The drift's numbers, in the structure that they were given in. Those of a smooth field have no meaning alone.

        Example:
            >>> round(float(learnt.params), 1)
            0.7
        """
        return self._task.params

    @property
    def gamma(self) -> Scalar:
        """The noise, as it was learnt or given.

        Example:
            >>> round(float(learnt.gamma), 1)
            0.7
        """
        return self._task.gamma

    @property
    def solution(self) -> Solution:
        """The evolution through the snapshots under the learnt drift, as `solve` gives it with `refine=0`.

        Outside a trace, one that has not converged comes with a warning.

        Example:
            >>> learnt.solution.transport([[4.0]], 1.0).round(1).tolist()
            [[2.0]]
        """
        converged = self._solution.converged
        if is_concrete(converged) and not converged.ndim and not converged:
            warnings.warn(
                "the evolution between the snapshots is rough, as its report() explains. The learnt numbers and the "
                "forecasts do not depend on it. To improve it, solve Snapshots with this drift, params and gamma",
                stacklevel=2,
            )
        return self._solution

    def drift(self, x: ArrayLike, t: Any) -> Array:
        """The learnt drift. If it reads the population, that is the points `x`.

        Args:
            x: Points `(n, d)`, or one point `(d,)`.
            t: Any time, in the units of the task's `times`.

        Returns:
            A vector at each, `(n, d)`.

        Example:
            >>> learnt.drift([[10.0], [20.0]], 0.0).round().tolist()
            [[-7.0], [-14.0]]
        """
        points, single = self._points(x)
        found = _drifts(self._task.frozen()._only("drift"), points, self._elapsed(t, "t"))
        return found[0] if single else found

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
            Their places at `t`, `(n, d)`.

        Example:
            >>> round(float(learnt.forecast(key, jnp.ones((4000, 1)), 3.0).mean()), 1)
            0.5
        """
        (points, single), key, task = self._points(x), as_key(key), self._task.frozen()
        first = task.horizon if start is None else self._elapsed(start, "start")
        last, count = self._elapsed(t, "t"), TRACED_STEPS
        if is_concrete((first, last)):
            count = self._step_count(float(last) - float(first))
        ends, way = carried(task._only("drift"), key, points, first, last, count)
        if is_tracing(ends):
            ends = jnp.where((first <= last) & (last - first <= 2 * count * self._step), ends, np.nan)
        else:
            self._warn_of_leaving(as_float64(way), as_float64(ends))
        return ends[0] if single else ends

    def _points(self, x: Any) -> tuple[Points, bool]:
        if self.misfit.ndim > 1:
            raise ValueError(f"this is a batch of fits of shape {self.misfit.shape[:-1]}; evaluate it under jax.vmap")
        return as_points(x, self._task.initial.dim, "x")

    def _elapsed(self, t: Any, name: str) -> Any:
        """Since the first snapshot."""
        time: Any = as_scalar(self._task.as_times(t, name), name)
        if is_concrete(time) and not np.isfinite(time := np.asarray(time)):
            raise ValueError(f"{name} must be finite, but is {time}")
        return time - self._task._first_stop()

    def _step_count(self, duration: float) -> int:
        if duration < 0:
            raise ValueError(
                f"t is {-duration:.7g} before start, but a forecast runs forwards only. start is the last snapshot's "
                "time unless you give it; to go backwards between snapshots, use solution.transport"
            )
        if duration > MOST_STEPS * self._step:
            raise ValueError(
                f"t is {duration:.3g} after start, but the drift needs steps of {self._step:.3g}; check its units"
            )
        fewest = FINER * TRACED_STEPS if self._task._drifting._drift_reads_time() else 0
        return CHUNK * (1 + int(max(FINER * duration / self._step, fewest) / CHUNK))

    def _warn_of_leaving(self, way: np.ndarray, ends: np.ndarray) -> None:
        paths = np.concatenate([way, ends[None, :: -(-len(ends) // FEW_DRAWS)]])
        if lost := int(np.sum(~np.isfinite(ends).all(axis=1))):
            warnings.warn(f"{lost} of the {len(ends)} points blew up, and are NaN or infinite", stacklevel=3)
        elif (share := share_outside(region_of(self._solution._flow), paths)) > LARGE_FRACTION:
            warnings.warn(
                f"{share:.0%} of the forecast leaves the region of the data, where nothing has tested the learnt drift",
                stacklevel=3,
            )


@compiled
def _drifts(task: Task, x: Points, t: Scalar) -> Points:
    return heun_drifts(task, x, t, 0 * t, 0 * x)[0]
