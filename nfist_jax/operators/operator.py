"""The operator: trained weights that turn a task into its solution in one pass."""

from typing import Any

import flax.errors
import jax
import jax.numpy as jnp

from nfist_jax.base.compiling import compiled
from nfist_jax.base.record import Record, static
from nfist_jax.operators.coverage import Box, complaints, covers
from nfist_jax.operators.design import Design
from nfist_jax.problems.task import Task
from nfist_jax.prompts.reading import Traits
from nfist_jax.prompts.table import reading_of
from nfist_jax.solution.members import Solution


class Operator(Record):
    """A pytree whose leaves are the weights. It comes from `pretrained`, `train` or `load`.

    Calling it on a task gives a `Solution`. The call is pure, so it works under `jit`, `vmap` and `grad`, and it does
    not warn: check the solution's `in_range`, or go through `solve`.
    """

    params: dict[str, Any]
    _design: Design = static()
    _coverage: tuple[Box, ...] = static()

    def __call__(self, task: Task) -> Solution:
        self._require_own(task)
        try:
            return _apply(self, task)
        except (flax.errors.ScopeParamShapeError, flax.errors.ScopeParamNotFoundError):
            raise ValueError(self._design.mismatch(task) or "the task's shape is not the operator's") from None

    def __repr__(self) -> str:
        size = sum(leaf.size for leaf in jax.tree.leaves(self.params))
        return f"Operator({self._design.problem!r}, {self._design.network} network, {size:,} weights)"

    def _require_own(self, task: Task) -> None:
        require_task(task)
        if task._name != self._design.problem:
            raise ValueError(
                f"the operator was trained for the problem {self._design.problem!r}, but the task is {task._name!r}; "
                "use an operator for that problem, or none"
            )

    def _complaints(self, task: Task) -> list[str]:
        """Why a concrete task is out of range."""
        traits, losses = jax.device_get(_read(self, task)[1:])
        return [name for name, loss in losses.items() if loss > 0.5] + complaints(self._coverage, traits)


def require_task(task: Any) -> None:
    if not isinstance(task, Task):
        raise ValueError(f"task must be a task such as Control or Bridge, but is {task!r:.60}")


@compiled
def _read(operator: Operator, task: Task) -> tuple[Task, Traits, Traits]:
    summary, losses = reading_of(task).summary(operator._design.capacity)
    return summary, operator._design.traits(summary), losses


@compiled
def _apply(operator: Operator, task: Task) -> Solution:
    summary, traits, losses = _read(operator, task)
    flow = operator._design.flow(operator.params, task, summary)
    in_range = task._valid() & covers(operator._coverage, traits) & jnp.all(jnp.array([*losses.values()]) < 0.5)
    return Solution(summary, flow, in_range, jnp.zeros((), jnp.int32), in_range)
