"""The prompt of a `Bridge`, and of the ends of any task with a target.

Each axis has one token, made of three numbers that are free of position and units. With the initial std s0, the
target's std s1 and the horizon T, they are

    std ratio = s1 / s0,    relative noise = gamma T / (s0 s1),    softness = s1 / sqrt(kl_weight T).

A hard target has softness 0.
"""

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.flow.geometry import diagonal_interpolant
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.task import Task
from nfist_jax.prompts.encoder import PromptEncoder, Traits, is_axis_aligned, shape_traits
from nfist_jax.prompts.prompt import Prompt, stack_features


class BridgeEncoder(PromptEncoder[Bridge]):
    def is_symmetric(self) -> bool:
        return self.task.order == 1 and is_axis_aligned(self.task.initial) and is_axis_aligned(self.task.target)

    def traits(self) -> Traits:
        return endpoint_traits(self.task)

    def prompt(self) -> Prompt:
        return endpoint_prompt(self.task)


def _dimensionless_numbers(task: Task) -> tuple[Array, Array, Array]:
    """Return the std ratio, the relative noise and the softness of each axis."""
    start_std, end_std = task.initial.moments().axis_std(), task.target.moments().axis_std()
    softness = jnp.zeros(1) if task.kl_weight is None else end_std / jnp.sqrt(task.kl_weight * task.horizon)
    return end_std / start_std, task.gamma * task.horizon / start_std / end_std, softness


def endpoint_traits(task: Task) -> Traits:
    """Return the traits of the two ends of any task with a target."""
    shapes = shape_traits("initial", task.initial) | shape_traits("target", task.target)
    std_ratio, relative_noise, softness = _dimensionless_numbers(task)
    return shapes | {
        "the target's std / the initial std": std_ratio,
        "gamma * horizon / (the initial std * the target's)": relative_noise,
        "the target's std / sqrt(kl_weight * horizon)": softness,
    }


def endpoint_prompt(task: Task, *extra_features: Array) -> Prompt:
    """Return the interpolant and the axis tokens of any task with a target."""
    std_ratio, relative_noise, softness = _dimensionless_numbers(task)
    # The end's freedom shrinks as the penalty stiffens, which keeps the objective well conditioned.
    slack = jnp.tanh(softness)
    axis_tokens = stack_features(
        jnp.log(std_ratio), jnp.arcsinh(2 * relative_noise) / 1.5 - 1, 2 * jnp.arcsinh(softness) - 1, *extra_features
    )
    start, end = task.initial.moments(), task.target.moments()
    return Prompt(diagonal_interpolant(start, end, jnp.broadcast_to(slack, axis_tokens.shape[:1])), axis_tokens)
