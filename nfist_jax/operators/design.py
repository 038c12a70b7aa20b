"""A plain description of an operator's networks. It is stored beside the weights, so its names keep their meaning."""

from typing import Any, Literal, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from nfist_jax.base.arrays import fixed_key
from nfist_jax.flow.base import Flow
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.operators.default import GeneralModel, SymmetricModel
from nfist_jax.operators.paper import PaperModel
from nfist_jax.operators.streams import GUESS, outlined, restored_guess, streams_for
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import named_numbers, varying_numbers
from nfist_jax.prompts.reading import Traits
from nfist_jax.prompts.table import reading_of
from nfist_jax.streams.following import MOST_MISFIT

# An array with more entries than this is bounded as a whole, and by fixed mixes of its entries.
MOST_ENTRIES, MIXES = 64, 24

LOOSE = "the streams cannot follow the task's laws"
Layout = tuple[tuple[str, tuple[int, ...]], ...]


class Design(NamedTuple):
    """`capacity` is the most sites seen in training. A network for one shape of task has that shape's `layout`.

    Operators of version 0.1 part a whitened law, and so lack `keeps_proportions`.
    """

    problem: str
    network: Literal["symmetric", "general", "affine", "paper", "streams"]
    capacity: int
    layout: Layout = ()
    varying: tuple[tuple[int, float, float], ...] = ()
    reads_clouds: bool = False
    keeps_proportions: bool = False

    def model(self) -> nn.Module:
        if self.network == "paper":
            return PaperModel(self.reads_clouds)
        if self.network in ("general", "affine"):
            return GeneralModel(self.varying, self.network == "general")
        return SymmetricModel(self.capacity > 0, self.keeps_proportions)

    def summary(self, task: Task) -> tuple[Task, Traits]:
        """The task as the tokens and the range see it, and what that loses. Streams follow a cloud of any shape."""
        summary, losses = task._summary(self.capacity)
        return (outlined(summary), {}) if self.network == "streams" else (summary, losses)

    def answer(self, params: Any, task: Task, summary: Task) -> tuple[Task, Flow, NavigationField | None, Traits]:
        """The task as the flow reads it, the flow, the way home among solids, and what the flow could not follow."""
        if self.network != "streams":
            return summary, self.flow(params, task, summary), None, {}
        read, flow, _ = streams_for(params, task, varying_numbers(self.reading(task, summary), self.varying))
        loose = stop_gradient(flow).misfit(stop_gradient(task).hard_laws(), fixed_key())
        return read, flow, restored_guess(params[GUESS]).homing, {LOOSE: 1.0 - (loose < MOST_MISFIT)}

    def reading(self, task: Task, summary: Task) -> Task:
        """The paper's network reads raw clouds. The default reads their `summary`."""
        if self.network in ("general", "affine", "streams") and (mismatch := self.mismatch(summary)):
            raise ValueError(mismatch)
        return task if self.network == "paper" else summary

    def flow(self, params: Any, task: Task, summary: Task) -> Flow:
        flow = self.model().apply({"params": params}, self.reading(task, summary))
        assert isinstance(flow, Flow)
        return flow

    def traits(self, task: Task) -> Traits:
        """Without symmetries to lean on, every number of the task is a trait."""
        if self.network == "symmetric":
            return reading_of(task).traits()
        traits = {"the dimension": jnp.array(task.initial.dim)} | reading_of(task).function_traits()
        if self.network == "streams" and (clearance := getattr(task, "clearance", None)) is not None:
            traits["clearance"] = clearance
        for name, values in named_numbers(task).items():
            if 1 < values.size <= MOST_ENTRIES:
                traits |= {f"{name}[{i}]": value for i, value in enumerate(values.ravel())}
                continue
            traits[name] = values
            if values.size > 1:
                # One bound for all the entries would let any other array of like numbers pass.
                mixes = jnp.asarray(np.random.default_rng(0).normal(size=(MIXES, values.size)), float) @ values.ravel()
                traits |= {f"mix {i} of the entries of {name}": value for i, value in enumerate(mixes)}
        return traits

    def mismatch(self, task: Task) -> str | None:
        given, trained = dict(layout_of(task)), dict(self.layout)
        for name in trained | given if trained else ():
            if given.get(name) != trained.get(name):
                found, expected = (f"of shape {each[name]}" if name in each else "absent" for each in (given, trained))
                return f"the task's {name} is {found}, but the operator was trained with it {expected}"
        return None


def layout_of(task: Task) -> Layout:
    return tuple((name, values.shape) for name, values in named_numbers(task).items())
