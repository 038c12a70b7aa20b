"""A solved task: the flow, the law that it carries, and the control that realises it."""

from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, is_concrete
from nfist_jax.base.derivatives import forbid_derivative
from nfist_jax.base.inputs import as_array, as_count, as_key, as_points, as_scalar
from nfist_jax.base.limits import require_memory
from nfist_jax.base.record import Record, static
from nfist_jax.base.tracing import is_tracing
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud
from nfist_jax.objective.cost import Cost, cost_of
from nfist_jax.objective.gap import Gap, gap_of
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution import evaluation, lineage, motion, optimum
from nfist_jax.solution.evaluation import question_of
from nfist_jax.solution.findings import Findings, report_of
from nfist_jax.solution.hindrance import hindrance_of
from nfist_jax.solution.motion import USUAL_STEPS, Paths, Rollout
from nfist_jax.streams.transitions import Sample
from nfist_jax.weighting.paths import WeightedPaths

Method = Literal["operator", "flow", "streams"]
USUAL_SAMPLES = 4096
UNKNOWN = (
    "the derivative of {} in the task is not known for a solution from near or refine; only that of cost().total is, "
    "and not in a game. Take a mean over weighted_paths, or train an operator, or use stop_gradient on the solution"
)


class Solution(Record):
    """A pytree that evaluates the answer to one task. It comes from `solve`, an `Operator` or `load`.

    Points are `(n, d)`, or one point `(d,)`, whose results then lack that axis. A time lies between the task's first
    and last. With momentum a point is a whole state, and a control has half as many entries.

    Attributes:
        converged: Whether nothing was found against the answer. `report` says what was looked at.
        method: `"operator"`, `"streams"`, or `"flow"` for a coupling flow that was optimised for this task.
        steps: The optimisation steps that were spent on it.
        in_range: Whether the task is valid and within the operator's training range.

    Example:
        >>> bool(solution.converged), solution.method
        (True, 'operator')
    """

    _task: Task
    _flow: Flow
    in_range: Bool[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    _findings: Findings
    method: Method = static(default="operator")
    _homing: NavigationField | None = None
    # Zero. After a traced descent it alone depends on the task, and has the optimal cost's derivative.
    _envelope: Scalar | None = None

    def __repr__(self) -> str:
        status = f"method={self.method!r}, in_range={self.in_range}, steps={self.steps}, converged={self.converged}"
        return f"Solution({self._task.name!r}, {status})"

    @property
    def checked(self) -> Bool[Array, ""]:
        """Whether it is `converged`, and also exact or measured by a reliable `gap`.

        Example:
            >>> banks = nf.SystemicRisk(nf.Gaussian(0.0, std=1.0))
            >>> bool(nf.solve(banks).checked), bool(nf.solve(banks, tolerance=0.01).checked)
            (False, True)
        """
        return self.converged & (self._findings.is_exact | self._findings.is_reliable)

    def report(self) -> str:
        """Say how far to trust the answer. It also works on a solution that `jit` returned, or that was loaded.

        Returns:
            A few lines: the method, the cost and gap as judged, what was not checked, and each doubt with its remedy.

        Example:
            >>> print(solution.report().splitlines()[1])
            verdict      converged, but not checked
        """
        if not is_concrete((self.converged, self._findings)):
            raise ValueError("a report is text, which jit, vmap and grad cannot give; return the solution first")
        self._require_one()
        names = "in_range", "steps", "converged", "_findings"
        return report_of(self._replace(**jax.device_get({name: getattr(self, name) for name in names})))

    def transport(self, x: ArrayLike, t: Any, *, start: Any = None) -> Array:
        """Carry points along the probability flow, which moves the population without noise.

        Args:
            x: Points `(n, d)` at the time `start`.
            t: The time to carry them to, later or earlier.
            start: `None` is the first time.

        Returns:
            Their places at `t`, `(n, d)`.

        Example:
            >>> solution.transport([[0.0], [1.0]], 1.0).round(2).tolist()
            [[3.0], [5.0]]
        """
        return self._evaluate("transport", x, t, start)

    def inverse(self, y: ArrayLike, t: Any) -> Array:
        """Undo `transport`.

        Args:
            y: Points `(n, d)`.
            t: The time at which they are there.

        Returns:
            Where they started, `(n, d)`.

        Example:
            >>> solution.inverse([[5.0]], 1.0).round(2).tolist()
            [[1.0]]
        """
        return self._evaluate("inverse", y, t)

    def log_det(self, x: ArrayLike, t: Any) -> Array:
        """The log-determinant of the Jacobian of `transport`.

        Args:
            x: Starting points `(n, d)`.
            t: A time.

        Returns:
            One number a point, `(n,)`.

        Example:
            >>> round(float(jnp.exp(solution.log_det(0.0, 1.0))), 2)
            2.0
        """
        return self._evaluate("log_det", x, t)

    def log_density(self, y: ArrayLike, t: Any) -> Array:
        """The population's log-density, as a probability.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            One number a point, `(n,)`.

        Example:
            >>> round(float(solution.log_density(0.0, 0.0)), 3)
            -0.919
        """
        return self._evaluate("log_density", y, t)

    def score(self, y: ArrayLike, t: Any) -> Array:
        """The gradient of `log_density`.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector at each, `(n, d)`.

        Example:
            >>> solution.score([[5.0]], 1.0).round(2).tolist()
            [[-0.5]]
        """
        return self._evaluate("score", y, t)

    def velocity(self, y: ArrayLike, t: Any) -> Array:
        """The velocity of the probability flow, which `transport` follows.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector at each, `(n, d)`.

        Example:
            >>> solution.velocity([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("velocity", y, t)

    def drift(self, y: ArrayLike, t: Any) -> Array:
        """The SDE's drift: `velocity` plus gamma times `score`.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector at each, `(n, d)`.

        Example:
            >>> solution.drift([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("drift", y, t)

    def control(self, y: ArrayLike, t: Any) -> Array:
        """What an agent chooses: the `drift`, less the problem's own.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector at each, `(n, d)`.

        Example:
            >>> solution.control([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("control", y, t)

    def growth(self, y: ArrayLike, t: Any) -> Array:
        """The local rate of growth, per unit time. It is zero without `masses`.

        Args:
            y: Points `(n, d)`.
            t: A time. At a snapshot, the rate is that of the leg which starts there.

        Returns:
            One number a point, `(n,)`.

        Example:
            >>> round(float(jnp.exp(doubling.growth(0.0, 0.5))), 2)
            2.0
        """
        return self._evaluate("growth", y, t)

    def descendants(self, x: ArrayLike, t: Any, *, start: Any = None) -> Array:
        """How many each point has become along its trajectory. It is one without `masses`.

        Args:
            x: Points `(n, d)` at the time `start`.
            t: The time to count at.
            start: `None` is the first time.

        Returns:
            One number a point, `(n,)`.

        Example:
            >>> round(float(doubling.descendants(0.0, 1.0)), 2)
            2.0
        """
        return self._evaluate("descendants", x, t, start)

    def transitions(self, x: ArrayLike, y: ArrayLike | Cloud, *, start: Any, end: Any) -> Array:
        """Which points become which, for a `Bridge` or `Snapshots`.

        Args:
            x: Any points `(n, d)`, at the time `start`.
            y: A sample `(m, d)` of the population at the time `end`, or a `Cloud` if it has weights.
            start: A time.
            end: Another. If it is the earlier, the result gives ancestors.

        Returns:
            `(n, m)`, with rows that sum to 1: the chance that `x[i]` becomes `y[j]`. It is blurred as far as is needed
            for every point of `y` to get its share from a like sample `x`.

        Example:
            >>> y = doubling.transport(np.random.default_rng(0).normal(size=(50, 1)), 1.0)
            >>> doubling.transitions([[0.0]], y, start=0, end=1).shape
            (1, 50)
        """
        return self._lineage("transitions", x, y, None, start, end)

    def fates(self, x: ArrayLike, y: ArrayLike | Cloud, values: Any, *, start: Any, end: Any) -> Array:
        """`transitions(x, y, ...) @ values`, without forming the matrix. A large `y` is thinned within each stream.

        Args:
            x: Any points `(n, d)`, at the time `start`.
            y: A sample `(m, d)` of the population at the time `end`, or a `Cloud` if it has weights.
            values: Numbers, `(m, c)` or `(m,)`; or labels `(m,)`, which are text or categorical. Labels give a column
                for each category, in the categories' order, or else sorted.
            start: A time.
            end: Another, later or earlier.

        Returns:
            The expected values of each point's descendants or ancestors, `(n, c)` or `(n,)`.

        Example:
            >>> y = doubling.transport(np.random.default_rng(0).normal(size=(200, 1)), 1.0)
            >>> doubling.fates([[-2.0], [2.0]], y, np.where(y[:, 0] > 3, "b", "a"), start=0, end=1).round().tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        return self._lineage("fates", x, y, values, start, end)

    def rollout(self, x: ArrayLike, times: Any) -> Rollout:
        """Follow starting points along the probability flow, with everything at once.

        Args:
            x: Starting points `(n, d)`.
            times: `(m,)`.

        Returns:
            `.positions`, `.scores` and `.controls`, each `(m, n, d)`, and `.log_density`, `(m, n)`.

        Example:
            >>> solution.rollout([[0.0], [1.0]], [0.0, 0.5, 1.0]).positions.shape
            (3, 2, 1)
        """
        (points, single), moments = self._points(x, "x"), self._moments(times)
        require_memory(3 * points.size * len(moments), "particles x times x dimension", (self, points, moments))
        rollout = evaluation.on_points("rollout", self._task, question_of(self._task, self._flow, moments), points)
        return self._guarded("rollout", jax.tree.map(lambda leaf: leaf[:, 0], rollout) if single else rollout)

    def sample_paths(self, key: PRNGKeyArray, x: ArrayLike, steps: int = USUAL_STEPS, *, start: Any = None) -> Paths:
        """Simulate the SDE to the last time. The paths keep out of the obstacles, and land on every snapshot.

        Args:
            key: The seed of the noise.
            x: Points `(n, d)` at the time `start`.
            steps: How many. Each leg between two snapshots gets as many as any other. With fewer steps than legs,
                the paths still pass every snapshot, but only some are shown.
            start: `None` is the first time.

        Returns:
            `.times` `(steps + 1,)`, `.positions` `(steps + 1, n, d)`, and the `.controls` applied, `(steps, n, d)`.

        Example:
            >>> solution.sample_paths(key, [[0.0], [1.0]], steps=50).positions.shape
            (51, 2, 1)
        """
        (points, single), start = self._points(x, "x"), self._time(start, "start")
        require_memory(4 * points.size * as_count(steps, "steps"), "paths x steps x dimension", (self, points))
        if (
            start is not None
            and is_concrete((start, self._task))
            and start >= self._task.calendar()[-1] - self._task.epoch()
        ):
            raise ValueError("start is the last time, so the paths have nowhere to go; they run forwards only")
        task = self._task.frozen().padded()
        paths, mishaps = motion.sample_paths(task, self._flow, self._homing, as_key(key), points, start, int(steps))
        if is_concrete(mishaps):
            motion.warn_of_mishaps(mishaps, steps)
        if epoch := self._task.epoch():
            paths = paths._replace(times=epoch + (as_float64(paths.times) if is_concrete(paths) else paths.times))
        paths = Paths(paths.times, paths.positions[:, 0], paths.controls[:, 0]) if single else paths
        return self._guarded("sample_paths", paths)

    def weighted_paths(self, key: PRNGKeyArray, times: Any, paths: int = 8192) -> WeightedPaths:
        """Simulate paths, and weigh them so that they follow the optimal law, even if this solution is a little off.

        A weighted mean of any function of the positions has the optimum's gradient in the task, and so has
        `optimal_cost`. The control must cost `c |u|^2 / 2`, and gamma must be positive. A second derivative is refused.

        Args:
            key: The seed of the draws.
            times: `(m,)`, at which to show the paths.
            paths: How many, 1,024 or more. Errors fall as the root of `.effective`.

        Returns:
            `.positions` `(m, paths, d)`; `.weights` `(paths,)`, which sum to 1 and alone carry the derivative;
            `.optimal_cost`, an estimate of the least cost; `.effective`, the number of independent paths that they are
            worth; and `.reliable`, whether to trust the rest. Outside a trace, unreliable paths come with a warning.

        Example:
            >>> found = solution.weighted_paths(key, [0.5])
            >>> round(float(found.weights @ found.positions[0, :, 0]), 1), bool(found.reliable)
            (1.5, True)
        """
        self._require_one()
        key, moments, count = as_key(key), self._moments(times), as_count(paths, "paths", least=optimum.LEAST_PATHS)
        return optimum.weighted_paths(self._task.frozen().padded(), self._flow, self.converged, key, moments, count)

    def cost(self, key: PRNGKeyArray, samples: int = USUAL_SAMPLES) -> Cost:
        """Estimate the objective.

        Args:
            key: The seed of the draws.
            samples: How many particles to draw at each time.

        Returns:
            `.total`, its `.stderr`, its `.parts` by name, and `.terminal_kl`, the divergence from any target.

        Example:
            >>> round(float(solution.cost(key).total), 1)
            4.7
        """
        self._require_one()
        require_memory(32 * as_count(samples, "samples") * self._task.initial.dim, "samples x dimension", self)
        task, key = self._task.frozen(), as_key(key)
        cost = cost_of(task.in_the_open(), self._flow, key, int(samples))
        if self._envelope is None or is_concrete(self._envelope):
            return cost
        if task.is_selfish:
            total = self._guarded("a game's cost", cost.total)
        else:
            total = optimum.with_optimal_derivative(cost.total + self._envelope, task, self._flow, key, int(samples))
        return forbid_derivative(
            cost, self._envelope, UNKNOWN.format("cost().parts"), nan_in_forward_mode=True
        )._replace(total=total)

    def gap(self, key: PRNGKeyArray, paths: int = 2048) -> Gap:
        """Estimate how far the cost is above the optimum, with no reference. In a game it is the exploitability.

        It cannot see a better route that no path takes. Among solids it is that of `sample_paths`, whose filter costs
        a little more than `cost` states.

        Args:
            key: The seed of the draws.
            paths: How many paths to simulate, at least. It is 64 or more.

        Returns:
            `.excess`, in the cost's units; `.relative`, which is that over the sum of the absolute `cost().parts`; and
            `.reliable`, which is false where it may read low. Where it does not apply, the first two are NaN.

        Example:
            >>> bool(solution.gap(key).relative < 0.001)
            True
        """
        key, paths = as_key(key), as_count(paths, "paths", least=64)
        require_memory(32 * paths * self._task.initial.dim, "paths x dimension", self)
        task, cost = self._task.frozen(), self._replace(_envelope=None).cost(key)
        added = hindrance_of(task, self._flow, self._homing, key, paths // 2).cost
        return self._guarded("gap", gap_of(task, self._flow, key, paths, cost, added))

    def _starts(self, key: PRNGKeyArray, count: int) -> Points:
        return motion.starts(self._task.initial, self._flow, key, count)

    def _guarded(self, name: str, result: Any) -> Any:
        if self._envelope is None or is_concrete(self._envelope):
            return result
        return forbid_derivative(result, self._envelope, UNKNOWN.format(name))

    def _require_one(self) -> None:
        if self.in_range.ndim:
            raise ValueError(f"this is a batch of solutions of shape {self.in_range.shape}; evaluate it under jax.vmap")

    def _points(self, value: Any, name: str) -> tuple[Points, bool]:
        self._require_one()
        return as_points(value, self._task.initial.dim, name)

    def _times(self, value: Any, name: str) -> Array:
        times, epoch = self._task.as_times(value, name), self._task.epoch()
        if is_concrete((times, self._task.horizon)) and is_concrete(self._task):
            values, (first, *_, last) = as_float64(times).ravel(), self._task.calendar() - epoch
            rounding = 1e-6 * max(abs(first), abs(last))
            for stray in values[~((values >= first - rounding) & (values <= last + rounding))][:1]:
                span = f"[{first + epoch:.10g}, {last + epoch:.10g}]"
                raise ValueError(f"{name} must lie in {span}, from the start to the end, but is {stray + epoch:.7g}")
        return times

    def _moments(self, times: Any) -> Array:
        moments = self._times(times, "times")
        if moments.ndim != 1 or not moments.size:
            raise ValueError(f"times must be a list of one or more times, but has shape {moments.shape}")
        return moments

    def _time(self, value: Any, name: str) -> Any:
        return None if value is None and name == "start" else as_scalar(self._times(value, name), name)

    def _evaluate(self, member: str, value: Any, t: Any, start: Any = None) -> Array:
        points, single = self._points(value, "the array of points")
        question = question_of(self._task, self._flow, self._time(t, "t"), self._time(start, "start"))
        if self._flow.has_growth and member in ("growth", "descendants") and not is_tracing((question, points)):
            when: Any = question.times if member == "growth" else question.first if start is None else question.start
            lineage.warn_of_strays(question._replace(times=when, start=None), points)
        result = evaluation.on_points(member, self._task, question, points)
        return self._guarded(member, result[0] if single else result)

    def _lineage(self, member: str, x: Any, y: Any, values: Any, start: Any, end: Any) -> Array:
        (points, single), later = self._points(x, "x"), self._points(y.points if isinstance(y, Cloud) else y, "y")[0]
        sample = Sample(later, y.weights if isinstance(y, Cloud) else as_array(np.ones(len(later)), "y"), values)
        times = (as_scalar(self._times(each, name), name) for each, name in ((start, "start"), (end, "end")))
        result = lineage.expected(self._task, self._flow, points, sample, *times)
        return self._guarded(member, result[0] if single else result)
