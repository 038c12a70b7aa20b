"""How an operator reads a `Planning`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.problems.planning import Planning
from nfist_jax.prompts import route
from nfist_jax.prompts.bridge import end_prompt, end_traits
from nfist_jax.prompts.prompt import Prompt
from nfist_jax.prompts.reading import Reading, Traits, is_axis_aligned

# The obstacles that a prompt leaves out may cost this share of the trip.
MOST_IGNORED = 2e-3
BLOCKAGE = "how blocked the route is"


class PlanningReading(Reading[Planning]):
    time_nodes = 10

    def site_count(self) -> int:
        return len(self.task.obstacles)

    def is_symmetric(self) -> bool:
        is_plane = self.task.order == 1 and (self.task.initial.dim == 2 or not self.task.obstacles)
        return is_plane and is_axis_aligned(self.task.initial) and is_axis_aligned(self.task.target)

    def slots(self) -> dict[str, Any]:
        rows = [jnp.concatenate([each.mean, each.covariance().ravel()]) for each in self.task.gaussians()]
        weights = jnp.stack([self.task.gamma, self.task.obstacle_weight / 50, self.task.entropy_weight])[None]
        return self.task.named_laws() | {"obstacles": jnp.array(rows), "weights": weights}

    def slotted(self) -> set[str]:
        return {*self.slots(), "gamma", "obstacle_weight", "entropy_weight", "keep_out"}

    def survey(self) -> route.Route:
        return route.survey(self.task.initial.moments(), self.task.target.moments(), self.task.field())

    def crowding(self) -> Array:
        """For each axis, the entropy weight free of units."""
        start, end = self.task.initial.moments().axis_std(), self.task.target.moments().axis_std()
        return self.task.entropy_weight * self.task.horizon**2 / (start * end)

    def traits(self) -> Traits:
        start, end = self.task.initial.moments(), self.task.target.moments()
        near = self.survey().near if self.task.obstacles else jnp.zeros(1)
        sizes = jnp.sqrt(linalg.eigh(self.task.field().cov)[0]) if self.task.obstacles else jnp.ones((1, 1))
        stds = jnp.concatenate([start.axis_std(), end.axis_std()])
        ends = jnp.array([each.axis_std().mean() for each in (start, end)])
        weight = self.task.obstacle_weight * self.task.horizon**2
        # Obstacles fix the units. Without one near the route, these do not matter.
        scene = {
            "the dimension": self.task.initial.dim,
            "the trip's length": jnp.linalg.norm(end.mean - start.mean),
            "the std of the ends": stds,
            BLOCKAGE: route.blockage(self.survey(), ends, weight) if self.task.obstacles else 0.0,
            "the ratio of an end's stds": jnp.array(
                [each.axis_std().max() / each.axis_std().min() for each in (start, end)]
            ),
            "the std of the obstacles": jnp.where(near[:, None] > 0, sizes, sizes[jnp.argmax(near)]),
            "gamma * horizon": self.task.gamma * self.task.horizon,
            "obstacle_weight * horizon^2": self.task.obstacle_weight * self.task.horizon**2,
            "entropy_weight * horizon^2": self.task.entropy_weight * self.task.horizon**2,
        }
        return (
            end_traits(self.task)
            | {"entropy_weight * horizon^2 / (the initial std * the target's)": self.crowding()}
            | {"the number of obstacles near the route": near.sum()}
            | {name: near.max() * value for name, value in scene.items()}
        )

    def doubts(self) -> Traits:
        """A prompt leaves out an obstacle far from the route. With much noise or a high weight it still counts."""
        task = self.task
        if not task.obstacles:
            return {}
        seen, ends = self.survey(), (task.initial.moments(), task.target.moments())
        spreading = task.gamma * task.horizon / 2 + task.entropy_weight * task.horizon**2 / 4
        widths = (
            jnp.maximum(*(end.axis_std().max() ** 2 for end in ends))
            + spreading
            + jnp.trace(seen.covs, axis1=1, axis2=2)
        )
        squares = jnp.sum((seen.offsets - jnp.clip(seen.ahead, 0, seen.length)[:, None] * seen.heading) ** 2, axis=1)
        overlaps = jnp.exp(-squares / (2 * widths)) / (jnp.pi * widths) ** (task.initial.dim / 2)
        ignored = task.obstacle_weight * task.horizon * (1 - seen.near) @ overlaps
        trip = seen.length**2 / (2 * task.horizon) + task.gamma
        return {
            "the swarm is wide enough to meet an obstacle far from its route": 1.0 * (ignored > MOST_IGNORED * trip)
        }

    def prompt(self) -> Prompt:
        prompt = end_prompt(self.task, jnp.arcsinh(self.crowding()) - 1)
        if not self.task.obstacles or self.task.initial.dim != 2:
            return prompt
        numbers = (
            2 * jnp.log(10 * self.task.gamma * self.task.horizon + 1e-3),
            2 * jnp.log(self.task.obstacle_weight * self.task.horizon**2 / 50 + 1e-3),
            10 * self.task.entropy_weight * self.task.horizon**2 - 1,
        )
        return route.with_sites(prompt, self.survey(), numbers)

    def landmarks(self, frame: Interpolant) -> list[Sites]:
        return [route.general_sites(frame, self.task.field().mean)] if self.task.obstacles else []
