"""The prompt of a `SystemicRisk`: a token for each axis, made of the five parameters without their units."""

from typing import Any

import jax.numpy as jnp

from nfist_jax.flow.geometry import diagonal_interpolant
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.prompts.encoder import PromptEncoder, Traits, is_axis_aligned, shape_traits
from nfist_jax.prompts.prompt import Prompt, stack_features


class SystemicRiskEncoder(PromptEncoder[SystemicRisk]):
    def is_symmetric(self) -> bool:
        return is_axis_aligned(self.task.initial)

    def paper_slots(self) -> dict[str, Any]:
        task = self.task
        parameters = stack_features(task.a, task.q, task.epsilon, task.c, task.sigma)
        return {"initial": task.initial, "parameters": parameters[None]}

    def fields_in_slots(self) -> set[str]:
        return {"initial", "a", "q", "epsilon", "c", "sigma"}

    def _dimensionless_numbers(self) -> Traits:
        """Return the five parameters, free of the units of time and money."""
        task = self.task
        std = task.initial.moments().axis_std()
        return {
            "a * horizon": task.a * task.horizon,
            "q * horizon": task.q * task.horizon,
            "epsilon * horizon^2": task.epsilon * task.horizon**2,
            "c * horizon": task.c * task.horizon,
            "sigma * sqrt(horizon) / the initial std": task.sigma * jnp.sqrt(task.horizon) / std,
        }

    def traits(self) -> Traits:
        return shape_traits("initial", self.task.initial) | self._dimensionless_numbers()

    def prompt(self) -> Prompt:
        start = self.task.initial.moments()
        interpolant = diagonal_interpolant(start, start, 1.0)
        features = [jnp.arcsinh(2 * number) - 1 for number in self._dimensionless_numbers().values()]
        return Prompt(interpolant, stack_features(*features))
