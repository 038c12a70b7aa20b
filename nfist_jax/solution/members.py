"""A solved task: the flow, the law that it carries, and the control that realises it."""

import functools
import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from nfist_jax.base.arrays import (
    Points,
    Scalar,
    as_array,
    as_count,
    as_key,
    as_points,
    as_scalar,
    is_concrete,
    usual_size,
)
from nfist_jax.base.compiling import compiled, is_tracing
from nfist_jax.base.devices import by_rows, is_unplaced, row_sharding, spread_out
from nfist_jax.base.limits import require_memory
from nfist_jax.base.record import Record, static
from nfist_jax.flow.base import Flow
from nfist_jax.flow.streams import Streams
from nfist_jax.measures import Cloud
from nfist_jax.objective.cost import Cost, cost_of
from nfist_jax.objective.dynamics import drift_of, own_drift
from nfist_jax.objective.gap import Gap, excess_of, gap_from
from nfist_jax.obstacles.solid_filter import Homing
from nfist_jax.problems.task import Task
from nfist_jax.solution import motion
from nfist_jax.solution.motion import Paths, Rollout

Method = Literal["operator", "flow", "streams"]
# Paths that end far from the target are reported once they are this share of all.
MOST_STRANDED = 0.1
USUAL_STEPS = 200
# Padding points on the host is worth its copies between these counts of points and of numbers.
FEWEST_PADDED, MOST_PADDED = 200, 2**20
# Sharing work among devices is worth its overhead above this many points and times.
SPREAD_ABOVE = 2**16


class Solution(Record):
    """A pytree that evaluates the answer to one task. Points are `(n, d)` or `(d,)`, and `t` is in `[0, horizon]`.

    `converged` says whether to trust the result. `method` is `"operator"`, `"flow"` (one optimised for this task) or
    `"streams"`, and `steps` counts the optimisation steps spent on it. `in_range` says that the task is valid and
    within the operator's training range.
    """

    _task: Task
    _flow: Flow
    in_range: Bool[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    method: Method = static(default="operator")
    _homing: Homing | None = None

    def __repr__(self) -> str:
        status = f"method={self.method!r}, in_range={self.in_range}, steps={self.steps}, converged={self.converged}"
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
        rollout = self._on_points("rollout", points, self._within(moments, "times"))
        return jax.tree.map(lambda leaf: leaf[:, 0], rollout) if single else rollout

    def sample_paths(self, key: PRNGKeyArray, x: ArrayLike, steps: int = USUAL_STEPS) -> Paths:
        """Simulate the SDE from `x`: `.times`, `.positions`, and the `.controls` applied. They avoid the obstacles."""
        points, single = self._points(x, "x")
        require_memory(4 * points.size * as_count(steps, "steps"), "paths x steps x dimension", (self, points))
        paths, stranded = _sample_paths(self._task, self._flow, self._homing, as_key(key), points, int(steps))
        if is_concrete(stranded) and float(stranded) > MOST_STRANDED:
            warnings.warn(
                f"{float(stranded):.0%} of the paths end far from the target: steps={steps} may be too few to "
                "get round the obstacles in time; raise steps",
                stacklevel=2,
            )
        return Paths(paths.times, paths.positions[:, 0], paths.controls[:, 0]) if single else paths

    def cost(self, key: PRNGKeyArray, samples: int = 4096) -> Cost:
        """The objective, estimated from `samples` particles: `.total`, `.stderr`, `.parts` and `.terminal_kl`."""
        self._require_one()
        require_memory(32 * as_count(samples, "samples") * self._task.initial.dim, "samples x dimension", self)
        return _cost(self._task, self._flow, as_key(key), int(samples))

    def gap(self, key: PRNGKeyArray, paths: int = 2048) -> Gap:
        """How far the cost is above the optimum, estimated from simulated `paths` and with no reference.

        `.excess` is in the cost's units, and `.relative` is that over the sum of the absolute `cost().parts`.
        `.reliable` is false where the estimate may read low. Where it does not apply, the other two are NaN as well.
        It cannot see a better route that no path takes.
        """
        key, paths = as_key(key), as_count(paths, "paths", least=64)
        require_memory(32 * paths * self._task.initial.dim, "paths x dimension", self)
        return _relative(self.cost(key), *_excess(self._task, self._flow, key, paths))

    def _starts(self, key: PRNGKeyArray, count: int) -> Points:
        """Independent draws of the law that the flow starts from."""
        if isinstance(self._flow, Streams) and isinstance(self._task.initial, Cloud):
            return _stream_starts(self._flow, key, count)
        return self._task.initial.sample(key, count)

    def _stranded(self, key: PRNGKeyArray, count: int) -> Scalar:
        """The share of SDE paths that end far from the target."""
        return _sample_paths(self._task, self._flow, self._homing, key, self._starts(key, count), USUAL_STEPS)[1]

    def _require_one(self) -> None:
        if self.in_range.ndim:
            raise ValueError(f"this is a batch of solutions of shape {self.in_range.shape}; evaluate it under jax.vmap")

    def _points(self, value: Any, name: str) -> tuple[Points, bool]:
        self._require_one()
        return as_points(value, self._task.initial.dim, name)

    def _within(self, times: Array, name: str) -> Array:
        start, horizon = self._task._start_time(), self._task.horizon
        if is_concrete((times, start, horizon)):
            values, first, last = np.ravel(np.asarray(times)), float(start), float(start) + float(horizon)
            rounding = 1e-6 * max(abs(first), abs(last))
            strays = values[~((values >= first - rounding) & (values <= last + rounding))]
            if strays.size:
                raise ValueError(
                    f"{name} must lie in [{first:g}, {last:g}], from the start to the end, but is {strays[0]:g}"
                )
        return times

    def _evaluate(self, member: str, value: Any, t: Any) -> Array:
        points, single = self._points(value, "the array of points")
        result = self._on_points(member, points, self._within(as_scalar(t, "t"), "t"))
        return result[0] if single else result

    def _on_points(self, member: str, x: Points, times: Array) -> Any:
        """The points stay where their caller put them. Otherwise they are padded to a usual size, or spread out."""
        count, axis, parts = len(x), times.ndim, (self._task, self._flow, times)
        is_free = self._flow.pointwise and count > FEWEST_PADDED and is_unplaced((parts, x)) and not is_tracing()
        if is_free and jax.local_device_count() > 1 and count * times.size > SPREAD_ABOVE:
            x = spread_out(x)
        elif (
            is_free
            and usual_size(count) > count
            and x.size * times.size < MOST_PADDED
            and jax.default_backend() == "cpu"
        ):
            padded = as_array(np.pad(np.asarray(x), [(0, usual_size(count) - count), (0, 0)], mode="edge"), "x")
            found = jax.device_get(_member(member, None, parts, padded))
            return jax.device_put(jax.tree.map(lambda leaf: leaf.take(range(count), axis), found))
        return _member(member, row_sharding(x) if self._flow.pointwise else None, parts, x)


def _in_own_frame(name: str, parts: tuple[Task, Flow, Array], x: Points) -> Any:
    task, flow, origin = motion.centred(*parts[:2])
    x, t = x - origin, parts[2] - task._start_time()
    # A time may lie outside by rounding. Clipping would halve the derivative at the ends.
    t = jnp.where(t < 0, 0, jnp.where(t > task.horizon, t - jax.lax.stop_gradient(t - task.horizon), t))
    phase = t / task.horizon
    members = {
        "transport": lambda: origin + flow.forward(x, phase)[0],
        "inverse": lambda: origin + flow.inverse(x, phase)[0],
        "log_det": lambda: flow.forward(x, phase)[1],
        "log_density": lambda: flow.log_density(task.initial, x, phase),
        "score": lambda: flow.score(task.initial, x, phase),
        "velocity": lambda: flow.fields(task.initial, x, phase).velocities / task.horizon,
        "drift": lambda: drift_of(task, flow.fields(task.initial, x, phase)),
        "control": lambda: drift_of(task, flow.fields(task.initial, x, phase)) - own_drift(task, flow, x, t),
        "rollout": lambda: motion.rollout(task, flow, x, t, origin),
    }
    return members[name]()


@functools.partial(compiled, static_argnums=(0, 1))
def _member(name: str, rows: NamedSharding | None, parts: tuple[Task, Flow, Array], x: Points) -> Any:
    return by_rows(functools.partial(_in_own_frame, name), rows, parts[2].ndim, parts, x)


@functools.partial(compiled, static_argnums=(5,))
def _sample_paths(
    task: Task, flow: Flow, homing: Homing | None, key: PRNGKeyArray, x: Points, steps: int
) -> tuple[Paths, Scalar]:
    task, flow, origin = motion.centred(task, flow)
    homing = None if homing is None else homing._replace(corner=homing.corner - origin)
    times, positions, controls = motion.sample_paths(task, flow, homing, key, x - origin, steps)
    return Paths(task._start_time() + times, origin + positions, controls), motion.is_stranded(
        task, positions[-1]
    ).mean()


@functools.partial(compiled, static_argnums=(3,))
def _cost(task: Task, flow: Flow, key: PRNGKeyArray, samples: int) -> Cost:
    return cost_of(*motion.centred(task, flow)[:2], key, samples)


@functools.partial(compiled, static_argnums=(3,))
def _excess(task: Task, flow: Flow, key: PRNGKeyArray, paths: int) -> tuple[Scalar, Scalar, Array]:
    return excess_of(*motion.centred(task, flow)[:2], key, paths)


@functools.partial(compiled, static_argnums=(2,))
def _stream_starts(flow: Streams, key: PRNGKeyArray, count: int) -> Points:
    uniform = jax.random.uniform(key, (len(flow.origin) + 1, count), minval=1e-7)
    return flow.origin + flow.outer(flow.at(jnp.zeros(())).draws(jax.scipy.special.ndtri(uniform[1:]), uniform[0])[0])


_relative = compiled(gap_from, use="brief")
