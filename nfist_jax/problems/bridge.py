"""The Schrödinger bridge: carry one law into another at least cost."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar
from nfist_jax.measures import Measure
from nfist_jax.problems.task import Task, Traits, as_measure, is_axis_aligned, optional_scalar, scalars, shape_traits
from nfist_jax.prompts.prompt import Prompt, axis_frame, stack


class Bridge(Task):
    """Minimise `E[ integral |v|^2 / 2 dt ]` from `initial` to `target`.

    With a `kl_weight` the end is free, and `kl_weight * KL(p_T || target)` joins the cost.

    >>> from nfist_jax import Gaussian
    >>> float(Bridge(Gaussian(0.0, std=1.0), Gaussian(3.0, std=2.0), gamma=0.5).horizon)
    1.0
    """

    target: Measure  # type: ignore[misc]
    gamma: Scalar  # type: ignore[misc]
    kl_weight: Scalar | None  # type: ignore[misc]

    _name = "bridge"

    def __init__(
        self, initial: Measure, target: Measure, gamma: Any, *, kl_weight: Any = None, horizon: Any = 1.0
    ) -> None:
        self._set(
            initial=as_measure(initial, "initial"),
            target=as_measure(target, "target", initial),
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            **scalars(gamma=gamma, horizon=horizon),
        )

    def _is_quadratic(self) -> bool:
        return True

    def _has_symmetric_prompt(self) -> bool:
        return is_axis_aligned(self.initial) and is_axis_aligned(self.target)

    def _traits(self) -> Traits:
        return end_traits(self)

    def _prompt(self) -> Prompt:
        return end_prompt(self)


def _end_numbers(task: Task) -> tuple[Array, Array, Array]:
    """For each axis, free of position and units: the growth, the noise, and the softness of the target."""
    start, end = task.initial._moments()._axis_std(), task.target._moments()._axis_std()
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
    frame = axis_frame(task.initial._moments(), task.target._moments(), jnp.broadcast_to(slack, axes.shape[:1]))
    return Prompt(frame, axes)
