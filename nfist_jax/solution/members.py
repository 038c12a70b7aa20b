"""A solved task: the flow, the law that it carries, and the control that realises it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_array, as_count, as_points, as_scalar, is_concrete
from nfist_jax.base.compiling import compiled
from nfist_jax.base.limits import require_memory
from nfist_jax.base.record import Record
from nfist_jax.flow.base import Flow
from nfist_jax.objective.estimate import Sampling, estimate, exact_sampling
from nfist_jax.problems.task import Task
from nfist_jax.solution import motion
from nfist_jax.solution.motion import Paths, Rollout

REPLICATES = 8
COST_NODES = 32


class Cost(NamedTuple):
    """`total` is the sum of `parts`, and `stderr` its Monte Carlo error. `terminal_kl` is `None` without a target."""

    total: Scalar
    stderr: Scalar
    parts: dict[str, Scalar]
    terminal_kl: Scalar | None


class Solution(Record):
    """A pytree that evaluates the answer to one task. Points are `(n, d)` or `(d,)`, and `t` is in `[0, horizon]`.

    `in_range` says that the task is valid and within the operator's training range. `steps` counts the optimisation
    steps spent on this task, and `converged` says whether to trust the result.
    """

    _task: Task
    _flow: Flow
    in_range: Bool[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]

    def __repr__(self) -> str:
        status = f"in_range={self.in_range}, steps={self.steps}, converged={self.converged}"
        return f"Solution({self._task._name!r}, {status})"

    def transport(self, x: ArrayLike, t: ArrayLike) -> Array:
        """Where the flow takes starting points `x` by time `t`."""
        return self._evaluate("transport", x, t)

    def inverse(self, y: ArrayLike, t: ArrayLike) -> Array:
        """Where the points that are at `y` at time `t` started."""
        return self._evaluate("inverse", y, t)

    def log_det(self, x: ArrayLike, t: ArrayLike) -> Array:
        """The log-determinant of the Jacobian of `transport`."""
        return self._evaluate("log_det", x, t)

    def log_density(self, y: ArrayLike, t: ArrayLike) -> Array:
        """The population's log-density."""
        return self._evaluate("log_density", y, t)

    def score(self, y: ArrayLike, t: ArrayLike) -> Array:
        """The gradient of `log_density`."""
        return self._evaluate("score", y, t)

    def velocity(self, y: ArrayLike, t: ArrayLike) -> Array:
        """The probability-flow velocity `f`, which moves the population without noise."""
        return self._evaluate("velocity", y, t)

    def drift(self, y: ArrayLike, t: ArrayLike) -> Array:
        """The SDE's drift, `f + gamma score`."""
        return self._evaluate("drift", y, t)

    def control(self, y: ArrayLike, t: ArrayLike) -> Array:
        """What an agent chooses: the drift, less the problem's own."""
        return self._evaluate("control", y, t)

    def rollout(self, x: ArrayLike, times: ArrayLike) -> Rollout:
        """Follow starting points through `times`: `.positions`, `.scores`, `.controls` and `.log_density` at once."""
        points, single = self._points(x, "x")
        moments = as_array(times, "times")
        if moments.ndim != 1 or not moments.size:
            raise ValueError(f"times must be a list of one or more times, but has shape {moments.shape}")
        require_memory(3 * points.size * len(moments), "particles x times x dimension", (self, points, moments))
        rollout = _rollout(self._task, self._flow, points, self._within(moments, "times"))
        return jax.tree.map(lambda leaf: leaf[:, 0], rollout) if single else rollout

    def sample_paths(self, key: PRNGKeyArray, x: ArrayLike, steps: int = 200) -> Paths:
        """Simulate the SDE from `x`: `.times`, `.positions`, and the `.controls` applied. Planning avoids its zones."""
        points, single = self._points(x, "x")
        require_memory(3 * points.size * as_count(steps, "steps"), "paths x steps x dimension", (self, points))
        paths = _sample_paths(self._task, self._flow, key, points, int(steps))
        return Paths(paths.times, paths.positions[:, 0], paths.controls[:, 0]) if single else paths

    def cost(self, key: PRNGKeyArray, samples: int = 4096) -> Cost:
        """The objective, estimated from `samples` particles: `.total`, `.stderr`, `.parts` and `.terminal_kl`."""
        particles = max(2, as_count(samples, "samples") // REPLICATES)
        require_memory(8 * particles * COST_NODES * self._task.initial.dim, "samples x dimension", self)
        return _cost(self._task, self._flow, key, particles)

    def _points(self, value: Any, name: str) -> tuple[Points, bool]:
        if self.in_range.ndim:
            raise ValueError(f"this is a batch of solutions of shape {self.in_range.shape}; evaluate it under jax.vmap")
        return as_points(value, self._task.initial.dim, name)

    def _within(self, times: Array, name: str) -> Array:
        if is_concrete((times, self._task.horizon)):
            values, horizon = np.ravel(np.asarray(times)), float(self._task.horizon)
            strays = values[~((values >= 0) & (values <= horizon * (1 + 1e-6)))]
            if strays.size:
                raise ValueError(f"{name} must lie in [0, {horizon:g}], from 0 to the horizon, but is {strays[0]:g}")
        return times

    def _evaluate(self, field: str, value: Any, t: Any) -> Array:
        points, single = self._points(value, "the array of points")
        result = _field(field, self._task, self._flow, points, self._within(as_scalar(t, "t"), "t"))
        return result[0] if single else result


def _field_at(name: str, task: Task, flow: Flow, x: Points, t: Scalar) -> Float[Array, "n ..."]:
    phase = t / task.horizon
    fields = {
        "transport": lambda: flow.forward(x, phase)[0],
        "inverse": lambda: flow.inverse(x, phase)[0],
        "log_det": lambda: flow.forward(x, phase)[1],
        "log_density": lambda: flow.log_density(task.initial, x, phase),
        "score": lambda: flow.score(task.initial, x, phase),
        "velocity": lambda: motion.velocity_and_drift(task, flow, x, t)[0],
        "drift": lambda: motion.velocity_and_drift(task, flow, x, t)[1],
        "control": lambda: motion.velocity_and_drift(task, flow, x, t)[1] - motion.own_drift(task, flow, x, t),
    }
    return fields[name]()


def _replicated_cost(task: Task, flow: Flow, key: PRNGKeyArray, particles: int) -> Cost:
    if exact := exact_sampling(task, flow):
        found = estimate(task, flow, key, exact)
        return Cost(found.total, jnp.zeros(()), found.parts, found.terminal_kl)

    def once(key: PRNGKeyArray) -> tuple[Scalar, dict[str, Scalar], Scalar | None]:
        found = estimate(task, flow, key, Sampling(particles, COST_NODES))
        return found.total, found.parts, found.terminal_kl

    replicates = jax.lax.map(once, jax.random.split(key, REPLICATES))
    total, parts, terminal_kl = jax.tree.map(jnp.mean, replicates)
    return Cost(total, jax.lax.stop_gradient(jnp.std(replicates[0], ddof=1)) / REPLICATES**0.5, parts, terminal_kl)


_field = compiled(_field_at, static_argnums=(0,))
_rollout = compiled(motion.rollout)
_sample_paths = compiled(motion.sample_paths, static_argnums=(4,))
_cost = compiled(_replicated_cost, static_argnums=(3,))
