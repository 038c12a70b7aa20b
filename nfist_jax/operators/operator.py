"""The operator: trained weights that turn a task into its solution in one pass."""

from typing import Any, NamedTuple

import flax.errors
import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import is_concrete, on_host
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.record import Record, static
from nfist_jax.dynamics import require_standard
from nfist_jax.measures import Cloud
from nfist_jax.measures.mixture import Wells
from nfist_jax.measures.normality import is_uncorrelated, looks_normal
from nfist_jax.operators.coverage import Box, complaints, covers
from nfist_jax.operators.design import LOOSE, Design
from nfist_jax.operators.streams import outlined
from nfist_jax.problems.task import Task
from nfist_jax.prompts.reading import Traits
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.findings import unjudged
from nfist_jax.solution.members import Solution

# A gap that is not finite is stored as this, since JSON has no infinity.
UNBOUNDED = 1e9
# So many points show most clouds not to be Gaussian.
GLANCE = 4096


class Check(NamedTuple):
    """What `gap` said at the end of training, on so many fresh tasks."""

    has_passed: bool
    tasks: int
    mean: float
    worst: float

    def __str__(self) -> str:
        verdict = "passed" if self.has_passed else "failed"
        gaps = f"a gap of {self.mean:.2%} on average and {self.worst:.2%} at worst"
        gaps = gaps if self.worst < UNBOUNDED else "a cost that is not finite"
        return f"{verdict} its check on {self.tasks} fresh tasks, with {gaps}"


class Operator(Record):
    """Trained weights that turn a task into its solution in one pass. It comes from `pretrained`, `train` or `load`.

    Calling it on a task gives a `Solution`. The call is pure, so it works under `jit`, `vmap` and `grad`, and it does
    not warn: check the solution's `converged`, or go through `solve`. Its `repr` gives the result of its check.

    Attributes:
        params: The weights, which are the pytree's leaves.

    Example:
        >>> task = nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma=0.5)
        >>> bool(nf.pretrained("bridge")(task).converged)
        True
    """

    params: dict[str, Any]
    _design: Design = static()
    _coverage: tuple[Box, ...] = static()
    _check_result: Check | None = static(default=None)

    def __call__(self, task: Task) -> Solution:
        return self._answer(task)[0]

    def _answer(self, task: Task) -> tuple[Solution, Traits]:
        """The solution, and what reading the task lost."""
        self._require_own(task)
        if self._design.network != "streams":
            require_readable(task)
        task, losses = self._summarised(task.frozen())
        try:
            return (_apply_streams if self._design.network == "streams" else _apply)(self, task, losses), losses
        except (flax.errors.ScopeParamShapeError, flax.errors.ScopeParamNotFoundError):
            raise ValueError(self._design.mismatch(task) or "the task's shape is not the operator's") from None

    def _summarised(self, task: Task) -> tuple[Task, Traits]:
        """Concrete clouds are read apart from the network, which is compiled for what they hold, not their size."""
        clouds = {name: each.padded() for name, each in task.named_laws().items() if isinstance(each, Cloud)}
        if not clouds or self._design.network in ("paper", "streams"):
            return task, {}
        if {"initial", "target"} <= clouds.keys():  # One size for both, or each pair of sizes would compile.
            size = max(len(each.points) for each in clouds.values())
            clouds = {name: each.padded(size) for name, each in clouds.items()}
        summary, losses = _summary(task._replace(**clouds), self._design.capacity)
        if self._design.network == "symmetric" and is_concrete(summary):
            found = {
                name: each.without_empty_components()
                for name, each in summary.named_laws().items()
                if isinstance(each, Wells)
            }
            summary = summary._replace(**found)
        return summary, losses

    def __repr__(self) -> str:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        checked = f"; {self._check_result}" if self._check_result else ""
        return f"Operator({self._design.problem!r}, {self._design.network} network, {size:,} weights{checked})"

    def _require_own(self, task: Task) -> None:
        require_task(task)
        require_standard(task._dynamics(), "an operator")
        if task.name != self._design.problem:
            raise ValueError(
                f"the operator was trained for the problem {self._design.problem!r}, but the task is {task.name!r}; "
                "use an operator for that problem, or none"
            )

    def _complaints(self, answer: Solution, losses: Traits) -> list[str]:
        """Why a concrete task is out of range."""
        traits, doubts = _traits(self._design, outlined(answer._task))
        found = [name for name, loss in jax.device_get(losses | doubts).items() if loss > 0.5]
        return found + complaints(self._coverage, jax.device_get(traits)) or [LOOSE]


def offer(operator: Operator | None, task: Task) -> tuple[Solution | None, str | None]:
    """The operator's answer to a concrete task, if it has one, and why that cannot be used, if it cannot."""
    if operator is None:
        return None, f"no operator was given for this {type(task).__name__}"
    operator._require_own(task)
    try:
        answer, losses = operator._answer(task)
    except ValueError as error:
        return None, str(error)
    if answer.in_range:
        return answer, None
    return answer, f"the task is outside the operator's range ({'; '.join(operator._complaints(answer, losses)[:3])})"


def may_cover(operator: Operator | None, task: Task) -> bool:
    """A quick test, which compiles no network. It is false if the task's shape or its clouds rule the operator out."""
    if operator is None or not reading_of(task).is_symmetric():
        return False
    if not all(_may_be_gaussian(law) for law in task.laws() if isinstance(law, Cloud)):
        return False
    return all(loss < 0.5 for loss in jax.device_get(operator._summarised(task)[1]).values())


def _may_be_gaussian(cloud: Cloud) -> bool:
    """By some of its points, on the host."""
    points, weights = (leaf[:: -(-len(leaf) // GLANCE)] for leaf in on_host((cloud.points, cloud.weights)))
    shares = weights / (weights.sum() + 1e-30)
    return not weights.any() or bool(is_uncorrelated(points, shares) and looks_normal(points, shares))


def require_task(task: Any) -> None:
    if not isinstance(task, Task):
        raise ValueError(f"task must be a task such as Control or Bridge, but is {task!r:.60}")


def require_readable(task: Task) -> None:
    if reason := reading_of(task).refusal():
        raise ValueError(reason)


@compiled
def _summary(task: Task, capacity: int) -> tuple[Task, Traits]:
    summary, losses = task._summary(capacity)
    return summary, losses | {"the task is not valid": 1.0 - task._valid()}


@quickly_compiled
def _traits(design: Design, summary: Task) -> tuple[Traits, Traits]:
    return design.traits(summary), reading_of(summary).doubts() if design.network == "symmetric" else {}


def _applied(operator: Operator, task: Task, losses: Traits) -> Solution:
    summary, further = operator._design.summary(task)
    read, flow, homing, loose = operator._design.answer(operator.params, task, summary)
    traits, doubts = _traits(operator._design, summary)
    is_whole = jnp.all(jnp.array([*losses.values(), *further.values(), *doubts.values(), *loose.values()]) < 0.5)
    in_range = task._valid() & covers(operator._coverage, traits) & is_whole
    is_trusted = in_range & (operator._check_result is None or operator._check_result.has_passed)
    return Solution(read, flow, in_range, jnp.zeros((), jnp.int32), is_trusted, unjudged(), "operator", homing)


# Streams are too much work for code that is compiled in haste.
_apply, _apply_streams = quickly_compiled(_applied), compiled(_applied)
