"""A plain description of an operator's network. It is stored beside the weights, so its names keep their meaning."""

from typing import Any, Final, Literal, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from nfist_jax.base.arrays import fixed_key
from nfist_jax.flow.base import Flow
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.operators.default import GeneralModel, SymmetricModel
from nfist_jax.operators.paper import PaperModel
from nfist_jax.operators.streams import FAMILY_GUESS, deserialise_guess, predict_streams, with_hashed_maps
from nfist_jax.problems.task import Task
from nfist_jax.prompts.encoder import Omissions, Traits
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.task_numbers import VaryingNumbers, named_numbers, standardised_numbers
from nfist_jax.streams.retargeting import MOST_STREAM_MISFIT

# An array with more entries than this is bounded as a whole, and by so many fixed random projections of its entries.
MOST_BOUNDED_ENTRIES: Final = 64
TRAIT_PROJECTIONS: Final = 24

LAWS_NOT_FOLLOWED = "the streams cannot follow the task's laws"

NetworkName = Literal["symmetric", "general", "affine", "paper", "streams"]
# The path and the shape of each array in a task.
TaskShapes = tuple[tuple[str, tuple[int, ...]], ...]


class Design(NamedTuple):
    """What is needed to rebuild an operator's network. It is stored by these fields' names.

    Attributes:
        problem: The name of the problem whose tasks the operator solves.
        network: The kind of network. `"affine"` is `"general"` without couplings.
        capacity: The most sites that a task had in training.
        layout: The shapes of the task's arrays, for a network that serves only those.
        varying: The task's numbers that such a network takes as tokens.
        reads_clouds: Whether the paper's network was trained on particle-cloud prompts.
        keeps_proportions: Whether a law is split in its true proportions. Operators of version 0.1 whiten it first.
    """

    problem: str
    network: NetworkName
    capacity: int
    layout: TaskShapes = ()
    varying: VaryingNumbers = ()
    reads_clouds: bool = False
    keeps_proportions: bool = False

    def coupling_model(self) -> nn.Module:
        """Return the Flax module of any network that does not answer with streams."""
        if self.network == "paper":
            return PaperModel(self.reads_clouds)
        if self.network in ("general", "affine"):
            return GeneralModel(self.varying, has_couplings=self.network == "general")
        return SymmetricModel(has_sites=self.capacity > 0, keeps_proportions=self.keeps_proportions)

    def summarise(self, task: Task) -> tuple[Task, Omissions]:
        """Return the task as its tokens and traits see it, with each cloud summarised, and what that leaves out."""
        summary, omissions = task._summary(self.capacity)
        if self.network == "streams":  # Streams follow a cloud of any shape.
            return with_hashed_maps(summary), {}
        return summary, omissions

    def network_input(self, task: Task, summary: Task) -> Task:
        """Return the task with its raw clouds for the paper's network, and its `summary` for the others."""
        if self.network in ("general", "affine", "streams"):
            mismatch = self.shape_mismatch(summary)
            if mismatch:
                raise ValueError(mismatch)
        return task if self.network == "paper" else summary

    def coupling_flow(self, params: Any, task: Task, summary: Task) -> Flow:
        """Return the flow that any network but that of streams gives for the task."""
        flow = self.coupling_model().apply({"params": params}, self.network_input(task, summary))
        assert isinstance(flow, Flow)
        return flow

    def apply(self, params: Any, task: Task, summary: Task) -> tuple[Task, Flow, NavigationField | None, Omissions]:
        """Return the task as the flow reads it, the flow, a navigation field among solids, and what the flow misses."""
        if self.network != "streams":
            return summary, self.coupling_flow(params, task, summary), None, {}
        numbers = standardised_numbers(self.network_input(task, summary), self.varying)
        fitted_task, streams, _ = predict_streams(params, task, numbers)
        misfit = stop_gradient(streams).misfit(stop_gradient(task).hard_laws(), fixed_key())
        navigation = deserialise_guess(params[FAMILY_GUESS]).navigation
        return fitted_task, streams, navigation, {LAWS_NOT_FOLLOWED: 1.0 - (misfit < MOST_STREAM_MISFIT)}

    def traits(self, task: Task) -> Traits:
        """Return the traits that the range bounds. Without symmetries to use, each of the task's numbers is one."""
        if self.network == "symmetric":
            return encoder_for(task).traits()
        traits = {"the dimension": jnp.array(task.initial.dim)} | encoder_for(task).function_traits()
        clearance = getattr(task, "clearance", None)
        if self.network == "streams" and clearance is not None:
            traits["clearance"] = clearance
        for name, values in named_numbers(task).items():
            traits |= _array_traits(name, values)
        return traits

    def shape_mismatch(self, task: Task) -> str | None:
        """Return how the task's arrays differ in shape from those of training, if the network depends on that."""
        if not self.layout:
            return None
        given, trained = dict(task_shapes(task)), dict(self.layout)
        for name in trained | given:
            if given.get(name) != trained.get(name):
                actual, expected = (
                    f"of shape {shapes[name]}" if name in shapes else "absent" for shapes in (given, trained)
                )
                return f"the task's {name} is {actual}, but the operator was trained with it {expected}"
        return None


def _array_traits(name: str, values: Array) -> Traits:
    """Return a trait for each entry of a small array, or traits for a large one as a whole."""
    if values.size <= 1:
        return {name: values}
    if values.size <= MOST_BOUNDED_ENTRIES:
        return {f"{name}[{i}]": value for i, value in enumerate(values.ravel())}
    # One bound for all the entries would let any other array of like numbers pass.
    directions = jnp.asarray(np.random.default_rng(0).normal(size=(TRAIT_PROJECTIONS, values.size)), float)
    projections = directions @ values.ravel()
    return {name: values} | {f"mix {i} of the entries of {name}": value for i, value in enumerate(projections)}


def task_shapes(task: Task) -> TaskShapes:
    return tuple((name, values.shape) for name, values in named_numbers(task).items())
