"""The operator: trained weights that turn a task into its solution in one pass."""

import math
from typing import Any, Final, NamedTuple

import flax.errors
import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import is_concrete, on_host
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.record import Record, static
from nfist_jax.base.tuning import FITTED_POINTS
from nfist_jax.dynamics import require_standard
from nfist_jax.measures import Cloud
from nfist_jax.measures.mixture import Wells
from nfist_jax.measures.normality import is_uncorrelated, looks_normal
from nfist_jax.operators.coverage import Box, is_covered, violated_bounds
from nfist_jax.operators.design import LAWS_NOT_FOLLOWED, Design
from nfist_jax.operators.streams import with_hashed_maps
from nfist_jax.problems.task import Task
from nfist_jax.prompts.encoder import Omissions, Traits
from nfist_jax.prompts.table import encoder_for
from nfist_jax.solution.findings import unjudged_findings
from nfist_jax.solution.solution import Solution

# A gap that is not finite is stored as this, since JSON has no infinity.
INFINITE_GAP: Final = 1e9


class TrainingCheck(NamedTuple):
    """The mean and the worst gap on so many fresh `tasks` at the end of training. It is stored by its fields' names."""

    has_passed: bool
    tasks: int
    mean: float
    worst: float

    def __str__(self) -> str:
        verdict = "passed" if self.has_passed else "failed"
        if self.worst < INFINITE_GAP:
            result = f"a gap of {self.mean:.2%} on average and {self.worst:.2%} at worst"
        else:
            result = "a cost that is not finite"
        return f"{verdict} its check on {self.tasks} fresh tasks, with {result}"


class Operator(Record):
    """Trained weights that turn a task into its solution in one pass. It comes from `pretrained`, `train` or `load`.

    Calling it on a task gives a `Solution`. The call is pure, so it works under `jit`, `vmap` and `grad`, and it does
    not warn: check the solution's `converged`, or go through `solve`. Its `repr` gives the result of its check.

    Attributes:
        params: The weights, which are the pytree's leaves.

    Examples:
        >>> task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5)
        >>> bool(nf.pretrained("bridge")(task).converged)
        True
    """

    params: dict[str, Any]
    _design: Design = static()
    _coverage: tuple[Box, ...] = static()
    _check_result: TrainingCheck | None = static(default=None)

    def __call__(self, task: Task) -> Solution:
        return self._solve(task)[0]

    def __repr__(self) -> str:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        check = f"; {self._check_result}" if self._check_result else ""
        return f"Operator({self._design.problem!r}, {self._design.network} network, {size:,} weights{check})"

    def _solve(self, task: Task) -> tuple[Solution, Omissions]:
        """Return the solution, and what the summaries of the task's clouds left out."""
        self._require_same_problem(task)
        has_streams = self._design.network == "streams"
        if not has_streams:
            require_encodable(task)
        task, omissions = self._summarise_clouds(task.frozen())
        apply = _apply_with_streams if has_streams else _apply_with_couplings
        try:
            return apply(self, task, omissions), omissions
        except (flax.errors.ScopeParamShapeError, flax.errors.ScopeParamNotFoundError):
            raise ValueError(self._design.shape_mismatch(task) or "the task's shape is not the operator's") from None

    def _summarise_clouds(self, task: Task) -> tuple[Task, Omissions]:
        """Summarise the clouds in a kernel of their own, so that the network is not compiled again for each size."""
        clouds = {name: law.padded() for name, law in task.named_laws().items() if isinstance(law, Cloud)}
        if not clouds or self._design.network in ("paper", "streams"):
            return task, {}
        if {"initial", "target"} <= clouds.keys():  # Both get one size, or each pair of sizes would compile.
            size = max(len(cloud.points) for cloud in clouds.values())
            clouds = {name: cloud.padded(size) for name, cloud in clouds.items()}
        summary, omissions = _summarise(task._replace(**clouds), self._design.capacity)
        if self._design.network == "symmetric" and is_concrete(summary):
            trimmed_wells = {
                name: law.without_empty_components()
                for name, law in summary.named_laws().items()
                if isinstance(law, Wells)
            }
            summary = summary._replace(**trimmed_wells)
        return summary, omissions

    def _require_same_problem(self, task: Task) -> None:
        require_task(task)
        require_standard(task._dynamics(), "an operator")
        if task.name != self._design.problem:
            raise ValueError(
                f"the operator was trained for the problem {self._design.problem!r}, but the task is {task.name!r}; "
                "use an operator for that problem, or none"
            )

    def _out_of_range_reasons(self, solution: Solution, cloud_omissions: Omissions) -> list[str]:
        """Return the reasons why a concrete solution's task is out of range."""
        traits, prompt_omissions = _traits_and_omissions(self._design, with_hashed_maps(solution._task))
        reasons = [name for name, flag in jax.device_get(cloud_omissions | prompt_omissions).items() if flag > 0.5]
        reasons += violated_bounds(self._coverage, jax.device_get(traits))
        return reasons or [LAWS_NOT_FOLLOWED]


def try_operator(operator: Operator | None, task: Task) -> tuple[Solution | None, str | None]:
    """Return the operator's answer to a concrete task, if it has one, and why that cannot be used, if it cannot."""
    if operator is None:
        return None, f"no operator was given for this {type(task).__name__}"
    operator._require_same_problem(task)
    try:
        solution, omissions = operator._solve(task)
    except ValueError as error:
        return None, str(error)
    if solution.in_range:
        return solution, None
    reasons = operator._out_of_range_reasons(solution, omissions)
    return solution, f"the task is outside the operator's range ({'; '.join(reasons[:3])})"


def may_cover(operator: Operator | None, task: Task) -> bool:
    """Return false if the task's shape or its clouds rule the operator out. It is quick, and compiles no network."""
    if operator is None or not encoder_for(task).is_symmetric():
        return False
    if not all(_may_be_gaussian(law) for law in task.laws() if isinstance(law, Cloud)):
        return False
    _, omissions = operator._summarise_clouds(task)
    return all(flag < 0.5 for flag in jax.device_get(omissions).values())


def _may_be_gaussian(cloud: Cloud) -> bool:
    """Test some of the cloud's points, on the host, for being a Gaussian with independent axes."""
    stride = math.ceil(len(cloud.points) / FITTED_POINTS)
    points, weights = (leaf[::stride] for leaf in on_host((cloud.points, cloud.weights)))
    if not weights.any():
        return True
    weights = weights / (weights.sum() + 1e-30)
    return bool(is_uncorrelated(points, weights) and looks_normal(points, weights))


def require_task(task: Any) -> None:
    if not isinstance(task, Task):
        raise ValueError(f"task must be a task such as Control or Bridge, but is {task!r:.60}")


def require_encodable(task: Task) -> None:
    """Raise if the task cannot be encoded as a prompt for a network with couplings."""
    if reason := encoder_for(task).refusal():
        raise ValueError(reason)


@compiled
def _summarise(task: Task, capacity: int) -> tuple[Task, Omissions]:
    summary, omissions = task._summary(capacity)
    return summary, omissions | {"the task is not valid": 1.0 - task._valid()}


@quickly_compiled
def _traits_and_omissions(design: Design, summary: Task) -> tuple[Traits, Omissions]:
    traits = design.traits(summary)
    omissions = encoder_for(summary).omissions() if design.network == "symmetric" else {}
    return traits, omissions


def _apply(operator: Operator, task: Task, cloud_omissions: Omissions) -> Solution:
    """Run the network, and judge whether the task is in range."""
    design, check = operator._design, operator._check_result
    summary, summary_omissions = design.summarise(task)
    solved_task, flow, navigation, flow_omissions = design.apply(operator.params, task, summary)
    traits, prompt_omissions = _traits_and_omissions(design, summary)
    all_omissions = cloud_omissions, summary_omissions, prompt_omissions, flow_omissions
    omits_nothing = jnp.all(jnp.array([flag for omissions in all_omissions for flag in omissions.values()]) < 0.5)
    in_range = task._valid() & is_covered(operator._coverage, traits) & omits_nothing
    converged = in_range & (check is None or check.has_passed)
    steps = jnp.zeros((), jnp.int32)
    return Solution(solved_task, flow, in_range, steps, converged, unjudged_findings(), "operator", navigation)


_apply_with_couplings = quickly_compiled(_apply)
# Streams take too much work to run as unoptimised code.
_apply_with_streams = compiled(_apply)
