"""The base class of the encoders, each of which turns the tasks of one problem into prompts and traits."""

from typing import Any, Generic, TypeVar

import jax
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Prompt

# Quantities of a task, under names that a user can read. An operator's range is a set of bounds on them.
Traits = dict[str, Array]
# Flags for what a prompt leaves out of a task, under names that a user can read. A flag above 1/2 is set.
Omissions = dict[str, Array]
T = TypeVar("T", bound=Task)


class PromptEncoder(Generic[T]):
    """Encodes one task for an operator. A problem with no subclass of its own gets the general prompt."""

    # The random times at which training evaluates each task. Costs that act for a short while need more.
    time_nodes = 4

    def __init__(self, task: T) -> None:
        self.task = task

    def is_symmetric(self) -> bool:
        """Return whether `prompt` describes all of this task. That depends on its structure, never on its values."""
        return False

    def prompt(self) -> Prompt:
        """Return tokens and geometry that respect the problem's symmetries. Clouds have already been summarised."""
        raise NotImplementedError

    def with_proportions(self, prompt: Prompt) -> Prompt:
        """Adapt the prompt to a flow that splits a law with unequal stds without whitening it, if the task has one."""
        return prompt

    def traits(self) -> Traits:
        """Return the quantities whose ranges say what an operator that reads `prompt` covers."""
        return {}

    def function_traits(self) -> Traits:
        """Return numbers that change when the task's functions do, if it holds any."""
        return {}

    def omissions(self) -> Omissions:
        """Return flags for what `prompt` leaves out although it matters. One that is set puts the task out of range."""
        return {}

    def refusal(self) -> str | None:
        """Return why no operator with couplings can read this task, or `None` if one can.

        An operator that answers with streams is built on its family's solids and dynamics, so it does not ask.
        """
        if self.task.order == 2:
            return "no operator with couplings can read a task with momentum; solve it by itself, or train one"
        if self.task._walls() is not None:
            return "no operator can read a Polygon or an Occupancy; solve each such task by itself"
        return None

    def site_count(self) -> int:
        """Return the number of wells, obstacles or the like for which the population must split."""
        return 0

    def destination(self) -> Measure | None:
        """Return the law for which the general prompt's interpolant heads, if the task suggests one."""
        return self.task.target or self.task._wells_law()

    def extra_sites(self, interpolant: Interpolant) -> list[Sites]:
        """Return the sites that the general prompt needs beside those for the modes at both ends."""
        return []

    def paper_slots(self) -> dict[str, Any]:
        """Return the slots of the paper's prompt. Each is a measure, or an array with one token a row."""
        return self.task.named_laws()

    def fields_in_slots(self) -> set[str]:
        """Return the task's fields that `paper_slots` holds, and those that cannot change the flow."""
        return set(self.paper_slots())

    def task_to_sample(self) -> T:
        """Return the task with a law in place of everything that a particle-cloud prompt shows by samples."""
        return self.task

    def with_sampled_laws(self, key: PRNGKeyArray, count: int) -> T:
        """Return the task with each law replaced by a cloud of `count` samples, as in a particle-cloud prompt."""
        task = self.task_to_sample()
        laws = task.named_laws()
        keys = dict(zip(laws, jax.random.split(key, len(laws)), strict=True))
        return task._replace(**{name: Cloud(law.sample(keys[name], count)) for name, law in laws.items()})


def is_axis_aligned(measure: Measure) -> bool:
    """Return whether, by its structure alone, the measure is encoded as a Gaussian with independent axes."""
    if isinstance(measure, Gaussian):
        return measure.cov is None or measure.dim == 1
    return isinstance(measure, Cloud)


def shape_traits(name: str, measure: Measure) -> Traits:
    """Return traits that say how far a measure is from a Gaussian with independent axes."""
    return {
        f"the {name} law is not one Gaussian": measure.non_gaussianity(),
        f"the correlation between the {name} law's axes": measure.moments().largest_correlation(),
    }
