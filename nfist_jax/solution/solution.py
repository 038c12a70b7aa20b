"""`Solution`, the public face of a solved task: the flow, the law that it carries, and the control that realises it."""

from typing import Any, Final, Literal, TypeVar

import jax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, is_concrete
from nfist_jax.base.derivatives import forbid_derivative
from nfist_jax.base.inputs import as_count, as_key, as_points
from nfist_jax.base.limits import require_memory
from nfist_jax.base.record import Record, static
from nfist_jax.base.tracing import is_tracing
from nfist_jax.flow.base import Flow
from nfist_jax.measures import Cloud
from nfist_jax.objective.cost import Cost, cost_of
from nfist_jax.objective.gap import Gap, gap_of
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.task import Task
from nfist_jax.solution.arguments import (
    checked_sample,
    checked_start,
    checked_time,
    checked_time_list,
    require_time_left,
)
from nfist_jax.solution.evaluation import evaluate_at_points, evaluation_request
from nfist_jax.solution.fates import transitions_or_fates
from nfist_jax.solution.filter_effect import estimate_filter_effect
from nfist_jax.solution.findings import Findings
from nfist_jax.solution.optimum import FEWEST_WEIGHTED_PATHS, checked_weighted_paths, with_optimal_derivative
from nfist_jax.solution.population_checks import warn_of_outlying_points
from nfist_jax.solution.report import format_report
from nfist_jax.solution.rollout import Rollout
from nfist_jax.solution.sde_paths import (
    DEFAULT_PATH_STEPS,
    Paths,
    draw_path_starts,
    simulate_paths,
    warn_of_path_failures,
)
from nfist_jax.weighting.paths import WeightedPaths

R = TypeVar("R")
MethodName = Literal["operator", "flow", "streams"]
# The documented default for the `samples` of `Solution.cost`.
DEFAULT_COST_SAMPLES: Final = 4096
NO_TASK_DERIVATIVE: Final = (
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

    Examples:
        >>> bool(solution.converged), solution.method
        (True, 'operator')
    """

    _task: Task
    _flow: Flow
    in_range: Bool[Array, ""]
    steps: Int[Array, ""]
    converged: Bool[Array, ""]
    _findings: Findings
    method: MethodName = static(default="operator")
    _navigation: NavigationField | None = None
    # Its value is zero. After a traced descent it alone depends on the task, and it carries the optimal cost's
    # derivative by the envelope theorem.
    _envelope: Scalar | None = None

    def __repr__(self) -> str:
        status = f"method={self.method!r}, in_range={self.in_range}, steps={self.steps}, converged={self.converged}"
        return f"Solution({self._task.name!r}, {status})"

    @property
    def checked(self) -> Bool[Array, ""]:
        """Whether it is `converged`, and also exact or measured by a reliable `gap`.

        Examples:
            >>> banks = nf.SystemicRisk(nf.Gaussian(0.0, std=1.0))
            >>> bool(nf.solve(banks).checked), bool(nf.solve(banks, tolerance=0.01).checked)
            (False, True)
        """
        return self.converged & self._findings.is_gap_known

    def report(self) -> str:
        """Say how far to trust the answer. It also works on a solution that `jit` returned, or that was loaded.

        Returns:
            A few lines: the method, the cost and gap as judged, what was not checked, and each doubt with its remedy.

        Examples:
            >>> print(solution.report().splitlines()[1])
            verdict      converged, but not checked
        """
        if not is_concrete((self.converged, self._findings)):
            raise ValueError("a report is text, which jit, vmap and grad cannot give; return the solution first")
        self._require_unbatched()
        findings, steps, converged, in_range = jax.device_get(
            (self._findings, self.steps, self.converged, self.in_range)
        )
        return format_report(
            findings, self.method, steps=int(steps), converged=bool(converged), in_range=bool(in_range)
        )

    def transport(self, x: ArrayLike, t: Any, *, start: Any = None) -> Array:
        """Carry points along the probability flow, which moves the population without noise.

        Args:
            x: Points `(n, d)` at the time `start`.
            t: The time to carry them to, later or earlier.
            start: `None` is the first time.

        Returns:
            Their positions at `t`, `(n, d)`.

        Examples:
            >>> solution.transport([[0.0], [1.0]], 1.0).round(2).tolist()
            [[3.0], [5.0]]
        """
        return self._evaluate("transport", x, t, start)

    def inverse(self, y: ArrayLike, t: Any) -> Array:
        """Undo `transport`.

        Args:
            y: Points `(n, d)`.
            t: The time of those points.

        Returns:
            Their positions at the first time, `(n, d)`.

        Examples:
            >>> solution.inverse([[5.0]], 1.0).round(2).tolist()
            [[1.0]]
        """
        return self._evaluate("inverse", y, t)

    def log_det(self, x: ArrayLike, t: Any) -> Array:
        """Return the log-determinant of the Jacobian of `transport`.

        Args:
            x: Starting points `(n, d)`.
            t: A time.

        Returns:
            One number for each point, `(n,)`.

        Examples:
            >>> round(float(jnp.exp(solution.log_det(0.0, 1.0))), 2)
            2.0
        """
        return self._evaluate("log_det", x, t)

    def log_density(self, y: ArrayLike, t: Any) -> Array:
        """Return the log of the population's probability density, which integrates to 1 even with growth.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            One number for each point, `(n,)`.

        Examples:
            >>> round(float(solution.log_density(0.0, 0.0)), 3)
            -0.919
        """
        return self._evaluate("log_density", y, t)

    def score(self, y: ArrayLike, t: Any) -> Array:
        """Return the gradient of `log_density`.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector for each point, `(n, d)`.

        Examples:
            >>> solution.score([[5.0]], 1.0).round(2).tolist()
            [[-0.5]]
        """
        return self._evaluate("score", y, t)

    def velocity(self, y: ArrayLike, t: Any) -> Array:
        """Return the velocity of the probability flow, which `transport` follows.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector for each point, `(n, d)`.

        Examples:
            >>> solution.velocity([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("velocity", y, t)

    def drift(self, y: ArrayLike, t: Any) -> Array:
        """Return the SDE's drift, which is `velocity` plus gamma times `score`.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector for each point, `(n, d)`.

        Examples:
            >>> solution.drift([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("drift", y, t)

    def control(self, y: ArrayLike, t: Any) -> Array:
        """Return the control that an agent chooses, which is `drift` less the problem's own drift.

        Args:
            y: Points `(n, d)`.
            t: A time.

        Returns:
            A vector for each point, `(n, d)`.

        Examples:
            >>> solution.control([[1.5]], 0.5).round(1).tolist()
            [[3.0]]
        """
        return self._evaluate("control", y, t)

    def growth(self, y: ArrayLike, t: Any) -> Array:
        """Return the local rate of growth, per unit time. It is zero without `masses`.

        Args:
            y: Points `(n, d)`.
            t: A time. At a snapshot, the rate is that of the leg which starts there.

        Returns:
            One number for each point, `(n,)`.

        Examples:
            >>> round(float(jnp.exp(doubling.growth(0.0, 0.5))), 2)
            2.0
        """
        return self._evaluate("growth", y, t)

    def descendants(self, x: ArrayLike, t: Any, *, start: Any = None) -> Array:
        """Return the number of descendants of each point along its trajectory. It is one without `masses`.

        Args:
            x: Points `(n, d)` at the time `start`.
            t: The time to count at.
            start: `None` is the first time.

        Returns:
            One number for each point, `(n,)`.

        Examples:
            >>> round(float(doubling.descendants(0.0, 1.0)), 2)
            2.0
        """
        return self._evaluate("descendants", x, t, start)

    def transitions(self, x: ArrayLike, y: ArrayLike | Cloud, *, start: Any, end: Any) -> Array:
        """Return the probabilities that points at one time become points at another, for a `Bridge` or `Snapshots`.

        Args:
            x: Any points `(n, d)`, at the time `start`.
            y: A sample `(m, d)` of the population at the time `end`, or a `Cloud` if it has weights.
            start: A time.
            end: Another time. If it is the earlier, the result gives ancestors.

        Returns:
            `(n, m)`, with rows that sum to 1: the chance that `x[i]` becomes `y[j]`. It is blurred as far as is needed
            for every point of `y` to get its fraction of the mass from a similar sample `x`.

        Examples:
            >>> y = doubling.transport(np.random.default_rng(0).normal(size=(50, 1)), 1.0)
            >>> doubling.transitions([[0.0]], y, start=0, end=1).shape
            (1, 50)
        """
        return self._transitions_or_fates("transitions", x, y, None, start, end)

    def fates(self, x: ArrayLike, y: ArrayLike | Cloud, values: Any, *, start: Any, end: Any) -> Array:
        """Return `transitions(x, y, ...) @ values`, without forming the matrix.

        A large `y` is thinned within each stream.

        Args:
            x: Any points `(n, d)`, at the time `start`.
            y: A sample `(m, d)` of the population at the time `end`, or a `Cloud` if it has weights.
            values: Numbers, `(m, c)` or `(m,)`; or labels `(m,)`, which are text or categorical. Labels give a column
                for each category, in the categories' order, or else sorted.
            start: A time.
            end: Another time, later or earlier.

        Returns:
            The expected values of each point's descendants or ancestors, `(n, c)` or `(n,)`.

        Examples:
            >>> y = doubling.transport(np.random.default_rng(0).normal(size=(200, 1)), 1.0)
            >>> doubling.fates([[-2.0], [2.0]], y, np.where(y[:, 0] > 3, "b", "a"), start=0, end=1).round().tolist()
            [[1.0, 0.0], [0.0, 1.0]]
        """
        return self._transitions_or_fates("fates", x, y, values, start, end)

    def rollout(self, x: ArrayLike, times: Any) -> Rollout:
        """Follow starting points along the probability flow, and evaluate the law and the control on the way.

        Args:
            x: Starting points `(n, d)`.
            times: The times `(m,)` at which to evaluate them.

        Returns:
            `.positions`, `.scores` and `.controls`, each `(m, n, d)`, and `.log_density`, `(m, n)`.

        Examples:
            >>> solution.rollout([[0.0], [1.0]], [0.0, 0.5, 1.0]).positions.shape
            (3, 2, 1)
        """
        points, is_single = self._checked_points(x, "x")
        times = checked_time_list(self._task, times)
        require_memory(3 * points.size * len(times), "particles x times x dimension", (self, points, times))
        rollout = evaluate_at_points("rollout", self._task, evaluation_request(self._task, self._flow, times), points)
        if is_single:
            rollout = jax.tree.map(lambda leaf: leaf[:, 0], rollout)
        return self._forbid_task_derivative("rollout", rollout)

    def sample_paths(
        self, key: PRNGKeyArray, x: ArrayLike, steps: int = DEFAULT_PATH_STEPS, *, start: Any = None
    ) -> Paths:
        """Simulate the SDE to the last time. The paths keep out of the obstacles, and land on every snapshot.

        Args:
            key: The seed of the noise.
            x: Points `(n, d)` at the time `start`.
            steps: The number of steps. Each leg between two snapshots gets as many as any other. With fewer steps than
                legs, the paths still pass every snapshot, but only some are shown.
            start: `None` is the first time.

        Returns:
            `.times` `(steps + 1,)`, `.positions` `(steps + 1, n, d)`, and the `.controls` applied, `(steps, n, d)`.

        Examples:
            >>> solution.sample_paths(key, [[0.0], [1.0]], steps=50).positions.shape
            (51, 2, 1)
        """
        points, is_single = self._checked_points(x, "x")
        start = checked_start(self._task, start)
        require_memory(4 * points.size * as_count(steps, "steps"), "paths x steps x dimension", (self, points))
        require_time_left(self._task, start)
        task = self._task.frozen().padded()
        paths, failures = simulate_paths(task, self._flow, self._navigation, as_key(key), points, start, int(steps))
        if is_concrete(failures):
            warn_of_path_failures(failures, steps)
        epoch = self._task.epoch()
        if epoch:
            times = as_float64(paths.times) if is_concrete(paths) else paths.times
            paths = paths._replace(times=epoch + times)
        if is_single:
            paths = Paths(paths.times, paths.positions[:, 0], paths.controls[:, 0])
        return self._forbid_task_derivative("sample_paths", paths)

    def weighted_paths(self, key: PRNGKeyArray, times: Any, paths: int = 8192) -> WeightedPaths:
        """Simulate paths, and weight them so that they follow the optimal law, even if this solution is a little off.

        A weighted mean of any function of the positions has the optimum's gradient in the task, and so has
        `optimal_cost`. The control must cost `c |u|^2 / 2`, and gamma must be positive. A second derivative is refused.

        Args:
            key: The seed of the draws.
            times: The times `(m,)` at which to give the paths' positions.
            paths: The number of paths, 1,024 or more. Errors fall as the square root of `.effective`.

        Returns:
            `.positions` `(m, paths, d)`; `.weights` `(paths,)`, which sum to 1 and alone carry the derivative;
            `.optimal_cost`, an estimate of the least cost; `.effective`, the number of independent paths that they are
            worth; and `.reliable`, whether to trust the rest. Outside a trace, unreliable paths come with a warning.

        Examples:
            >>> paths = solution.weighted_paths(key, [0.5])
            >>> round(float(paths.weights @ paths.positions[0, :, 0]), 1), bool(paths.reliable)
            (1.5, True)
        """
        self._require_unbatched()
        key = as_key(key)
        times = checked_time_list(self._task, times)
        count = as_count(paths, "paths", least=FEWEST_WEIGHTED_PATHS)
        return checked_weighted_paths(self._task.frozen().padded(), self._flow, self.converged, key, times, count)

    def cost(self, key: PRNGKeyArray, samples: int = DEFAULT_COST_SAMPLES) -> Cost:
        """Estimate the objective.

        Args:
            key: The seed of the draws.
            samples: How many particles to draw at each time.

        Returns:
            `.total`, its `.stderr`, its `.parts` by name, and `.terminal_kl`, the divergence from any target.

        Examples:
            >>> round(float(solution.cost(key).total), 1)
            4.7
        """
        self._require_unbatched()
        require_memory(32 * as_count(samples, "samples") * self._task.initial.dim, "samples x dimension", self)
        task, key = self._task.frozen(), as_key(key)
        cost = cost_of(task.in_the_open(), self._flow, key, int(samples))
        if self._envelope is None or is_concrete(self._envelope):
            return cost
        if task.is_selfish:
            total = self._forbid_task_derivative("a game's cost", cost.total)
        else:
            total = with_optimal_derivative(cost.total + self._envelope, task, self._flow, key, int(samples))
        message = NO_TASK_DERIVATIVE.format("cost().parts")
        cost = forbid_derivative(cost, self._envelope, message, nan_in_forward_mode=True)
        return cost._replace(total=total)

    def gap(self, key: PRNGKeyArray, paths: int = 2048) -> Gap:
        """Estimate how far the cost is above the optimum, with no reference. In a game it is the exploitability.

        It cannot see a better route that no path takes. Among solids it is that of `sample_paths`, whose filter costs
        a little more than `cost` states.

        Args:
            key: The seed of the draws.
            paths: The least number of paths to simulate, 64 or more.

        Returns:
            `.excess`, in the cost's units; `.relative`, which is that over the sum of the absolute `cost().parts`; and
            `.reliable`, which is false where it may read low. Where it does not apply, the first two are NaN.

        Examples:
            >>> bool(solution.gap(key).relative < 0.001)
            True
        """
        key, paths = as_key(key), as_count(paths, "paths", least=64)
        require_memory(32 * paths * self._task.initial.dim, "paths x dimension", self)
        task = self._task.frozen()
        cost = self._replace(_envelope=None).cost(key)
        filter_cost = estimate_filter_effect(task, self._flow, self._navigation, key, paths // 2).cost
        return self._forbid_task_derivative("gap", gap_of(task, self._flow, key, paths, cost, filter_cost))

    def _draw_starts(self, key: PRNGKeyArray, count: int) -> Points:
        """Return independent draws of the law that the flow starts from."""
        return draw_path_starts(self._task.initial, self._flow, key, count)

    def _forbid_task_derivative(self, name: str, result: R) -> R:
        """Return the `result`. After a traced descent, its derivative in the task raises an error that has `name`."""
        if self._envelope is None or is_concrete(self._envelope):
            return result
        return forbid_derivative(result, self._envelope, NO_TASK_DERIVATIVE.format(name))

    def _require_unbatched(self) -> None:
        """Refuse a batch of solutions, such as `vmap` returns."""
        if self.in_range.ndim:
            raise ValueError(f"this is a batch of solutions of shape {self.in_range.shape}; evaluate it under jax.vmap")

    def _checked_points(self, value: ArrayLike, name: str) -> tuple[Points, bool]:
        """Return the points as rows, and whether a single point was given."""
        self._require_unbatched()
        return as_points(value, self._task.initial.dim, name)

    def _evaluate(self, quantity: str, x: ArrayLike, t: Any, start: Any = None) -> Array:
        """Check the arguments of the method named `quantity`, and evaluate it."""
        task, flow = self._task, self._flow
        points, is_single = self._checked_points(x, "the array of points")
        request = evaluation_request(task, flow, checked_time(task, t, "t"), checked_start(task, start))
        if flow.has_growth and quantity in ("growth", "descendants") and not is_tracing((request, points)):
            start_time = request.first_time if request.start is None else request.start
            time_of_points = request.times if quantity == "growth" else start_time
            warn_of_outlying_points(request._replace(times=time_of_points, start=None), points)
        result = evaluate_at_points(quantity, task, request, points)
        return self._forbid_task_derivative(quantity, result[0] if is_single else result)

    def _transitions_or_fates(
        self, name: str, x: ArrayLike, y: ArrayLike | Cloud, values: Any, start: Any, end: Any
    ) -> Array:
        """Check the arguments of the method called `name`, and evaluate it. `transitions` has no `values`."""
        points, is_single = self._checked_points(x, "x")
        sample = checked_sample(self._task, y)
        start = checked_time(self._task, start, "start")
        end = checked_time(self._task, end, "end")
        result = transitions_or_fates(self._task, self._flow, points, sample, values, start, end)
        return self._forbid_task_derivative(name, result[0] if is_single else result)
