"""How an operator reads a task. A problem without a reading of its own gets this one, and the general prompt."""

from typing import Any, Generic, TypeVar

import jax
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.measures import Cloud, Gaussian, Measure
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Prompt

Traits = dict[str, Array]
T = TypeVar("T", bound=Task)


class Reading(Generic[T]):
    # Random times for each training draw. Costs that act for a short while need more.
    time_nodes = 4

    def __init__(self, task: T) -> None:
        self.task = task

    def is_symmetric(self) -> bool:
        """Whether `prompt` sees all of this task. It depends on the task's structure, never on its values."""
        return False

    def prompt(self) -> Prompt:
        """Tokens and geometry that respect the problem's symmetries. Clouds are already summarised."""
        raise NotImplementedError

    def proportioned(self, prompt: Prompt) -> Prompt:
        """The prompt for a flow that parts a law with unlike stds in its true proportions, if that suits the task."""
        return prompt

    def traits(self) -> Traits:
        """The quantities, named for a user, whose ranges say what an operator with `prompt` covers."""
        return {}

    def doubts(self) -> Traits:
        """Flags, named for a user, for what `prompt` leaves out although it matters. Any puts the task out of range."""
        return {}

    def refusal(self) -> str | None:
        """Why no operator can read this task, if none can. One that answers with streams is built on its solids."""
        if self.task.order == 2:
            return "no operator with couplings can read a task with momentum; solve it by itself, or train one"
        has_solids = self.task._walls() is not None
        return "no operator can read a Polygon or an Occupancy; solve each such task by itself" if has_solids else None

    def function_traits(self) -> Traits:
        """Numbers that change when the task's functions do, if it holds any."""
        return {}

    def site_count(self) -> int:
        """How many wells, obstacles or the like the population must part for."""
        return 0

    def destination(self) -> Measure | None:
        """Where a general flow should head before it has learnt anything."""
        return self.task.target or self.task._wells_law()

    def landmarks(self, frame: Interpolant) -> list[Sites]:
        """Sites that a general flow needs beside those for the modes at both ends."""
        return []

    def slots(self) -> dict[str, Any]:
        """The raw prompt of the paper's network: measures, and arrays with one token a row."""
        return self.task.named_laws()

    def slotted(self) -> set[str]:
        """The task's fields that `slots` holds, and those that cannot change the flow."""
        return set(self.slots())

    def sampled(self, key: PRNGKeyArray, count: int) -> T:
        """The task as it looks through `count` samples of each measure."""
        measures = self.task.named_laws()
        keys = dict(zip(measures, jax.random.split(key, len(measures)), strict=True))
        return self.task._replace(**{name: Cloud(each.sample(keys[name], count)) for name, each in measures.items()})


def is_axis_aligned(measure: Measure) -> bool:
    """Whether, by its structure, an operator reads the measure as a Gaussian with independent axes."""
    return isinstance(measure, Cloud) or isinstance(measure, Gaussian) and (measure.cov is None or measure.dim == 1)


def shape_traits(name: str, measure: Measure) -> Traits:
    """How far a measure is from a Gaussian with independent axes."""
    return {
        f"the {name} law is not one Gaussian": measure.non_gaussianity(),
        f"the correlation between the {name} law's axes": measure.moments().largest_correlation(),
    }
