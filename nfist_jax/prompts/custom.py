"""How an operator reads a `Problem`: by the general prompt, with the functions known by their values."""

import jax.numpy as jnp
import numpy as np

from nfist_jax.base.tuning import QUICK_DRAWS
from nfist_jax.problems.custom import Problem
from nfist_jax.prompts.reading import Reading, Traits


class ProblemReading(Reading[Problem]):
    time_nodes = 12

    def function_traits(self) -> Traits:
        points = jnp.asarray(2 * np.random.default_rng(0).normal(size=(QUICK_DRAWS, self.task.initial.dim)), float)
        values = self.task.probe(points, -jnp.sum(points**2, axis=1) / 8, self.task.horizon / 3)
        return {f"{name} on fixed test points": jnp.nan_to_num(value) for name, value in values.items()}
