"""The encoder of a `Problem`. It gets the general prompt, and its functions are known by their values."""

import jax.numpy as jnp
import numpy as np

from nfist_jax.problems.user_functions import PROBE_POINTS
from nfist_jax.problems.user_problem import Problem
from nfist_jax.prompts.encoder import PromptEncoder, Traits


class ProblemEncoder(PromptEncoder[Problem]):
    time_nodes = 12

    def function_traits(self) -> Traits:
        points = jnp.asarray(2 * np.random.default_rng(0).normal(size=(PROBE_POINTS, self.task.initial.dim)), float)
        log_density = -jnp.sum(points**2, axis=1) / 8
        values = self.task.probe(points, log_density, self.task.horizon / 3)
        return {f"{name} on fixed test points": jnp.nan_to_num(value) for name, value in values.items()}
