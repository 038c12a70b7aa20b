"""How an operator reads a `Bridge`, and the ends of any task with a target."""

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.flow.geometry import diagonal_interpolant
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.task import Task
from nfist_jax.prompts.prompt import Prompt, stack
from nfist_jax.prompts.reading import Reading, Traits, is_axis_aligned, shape_traits


class BridgeReading(Reading[Bridge]):
    def is_symmetric(self) -> bool:
        return self.task.order == 1 and is_axis_aligned(self.task.initial) and is_axis_aligned(self.task.target)

    def traits(self) -> Traits:
        return end_traits(self.task)

    def prompt(self) -> Prompt:
        return end_prompt(self.task)


def _end_numbers(task: Task) -> tuple[Array, Array, Array]:
    """For each axis, free of position and units: the growth, the noise, and the softness of the target."""
    start, end = task.initial.moments().axis_std(), task.target.moments().axis_std()
    softness = jnp.zeros(1) if task.kl_weight is None else end / jnp.sqrt(task.kl_weight * task.horizon)
    return end / start, task.gamma * task.horizon / start / end, softness


def end_traits(task: Task) -> Traits:
    """The traits of any task with a target."""
    names = (
        "the target's std / the initial std",
        "gamma * horizon / (the initial std * the target's)",
        "the target's std / sqrt(kl_weight * horizon)",
    )
    shapes = shape_traits("initial", task.initial) | shape_traits("target", task.target)
    return shapes | dict(zip(names, _end_numbers(task), strict=True))


def end_prompt(task: Task, *further: Array) -> Prompt:
    """The frame and the axis tokens of any task with a target."""
    growth, noise, softness = _end_numbers(task)
    # The end's freedom shrinks as the penalty stiffens, which keeps the objective well conditioned.
    slack = jnp.tanh(softness)
    axes = stack(jnp.log(growth), jnp.arcsinh(2 * noise) / 1.5 - 1, 2 * jnp.arcsinh(softness) - 1, *further)
    frame = diagonal_interpolant(task.initial.moments(), task.target.moments(), jnp.broadcast_to(slack, axes.shape[:1]))
    return Prompt(frame, axes)
