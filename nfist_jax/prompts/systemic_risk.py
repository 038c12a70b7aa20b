"""How an operator reads a `SystemicRisk`."""

from typing import Any

import jax.numpy as jnp

from nfist_jax.flow.geometry import diagonal_interpolant
from nfist_jax.problems.systemic_risk import SystemicRisk
from nfist_jax.prompts.prompt import Prompt, stack
from nfist_jax.prompts.reading import Reading, Traits, is_axis_aligned, shape_traits


class RiskReading(Reading[SystemicRisk]):
    def is_symmetric(self) -> bool:
        return is_axis_aligned(self.task.initial)

    def slots(self) -> dict[str, Any]:
        return {
            "initial": self.task.initial,
            "parameters": stack(self.task.a, self.task.q, self.task.epsilon, self.task.c, self.task.sigma)[None],
        }

    def slotted(self) -> set[str]:
        return {"initial", "a", "q", "epsilon", "c", "sigma"}

    def numbers(self) -> Traits:
        """The five parameters, free of the units of time and money."""
        return {
            "a * horizon": self.task.a * self.task.horizon,
            "q * horizon": self.task.q * self.task.horizon,
            "epsilon * horizon^2": self.task.epsilon * self.task.horizon**2,
            "c * horizon": self.task.c * self.task.horizon,
            "sigma * sqrt(horizon) / the initial std": self.task.sigma
            * jnp.sqrt(self.task.horizon)
            / self.task.initial.moments().axis_std(),
        }

    def traits(self) -> Traits:
        return shape_traits("initial", self.task.initial) | self.numbers()

    def prompt(self) -> Prompt:
        start = self.task.initial.moments()
        return Prompt(
            diagonal_interpolant(start, start, 1.0), stack(*(jnp.arcsinh(2 * n) - 1 for n in self.numbers().values()))
        )
