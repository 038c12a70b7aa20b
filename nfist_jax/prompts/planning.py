"""The prompt of a `Planning`: a bridge's axis tokens and, in the plane, a site and a token for each obstacle."""

from typing import Any, Final

import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.problems.planning import Planning
from nfist_jax.prompts.bridge import endpoint_prompt, endpoint_traits
from nfist_jax.prompts.encoder import Omissions, PromptEncoder, Traits, is_axis_aligned
from nfist_jax.prompts.obstacle_sites import general_obstacle_sites, with_planar_obstacles
from nfist_jax.prompts.prompt import Prompt
from nfist_jax.prompts.route import StraightRoute, blockage, straight_route

# The obstacles that a prompt leaves out may cost this fraction of the trip. Much more would show in the answer's cost,
# and much less would put a task out of range for obstacles that hardly matter.
MOST_IGNORED_OBSTACLE_COST = 2e-3
# The name of a trait.
BLOCKAGE_TRAIT: Final = "how blocked the route is"


class PlanningEncoder(PromptEncoder[Planning]):
    time_nodes = 10

    def site_count(self) -> int:
        return len(self.task.obstacles)

    def is_symmetric(self) -> bool:
        task = self.task
        if task.order != 1 or (task.obstacles and task.initial.dim != 2):
            return False
        return is_axis_aligned(task.initial) and is_axis_aligned(task.target)

    def paper_slots(self) -> dict[str, Any]:
        task = self.task
        rows = [jnp.concatenate([obstacle.mean, obstacle.covariance().ravel()]) for obstacle in task.gaussians()]
        weights = jnp.stack([task.gamma, task.obstacle_weight / 50, task.entropy_weight])[None]
        return task.named_laws() | {"obstacles": jnp.array(rows), "weights": weights}

    def fields_in_slots(self) -> set[str]:
        return {*self.paper_slots(), "gamma", "obstacle_weight", "entropy_weight", "keep_out"}

    def _route(self) -> StraightRoute:
        return straight_route(self.task.initial.moments(), self.task.target.moments(), self.task.stacked_gaussians())

    def _relative_entropy_weight(self) -> Array:
        """Return the entropy weight on each axis, free of units."""
        start_std, end_std = self.task.initial.moments().axis_std(), self.task.target.moments().axis_std()
        return self.task.entropy_weight * self.task.horizon**2 / (start_std * end_std)

    def traits(self) -> Traits:
        task = self.task
        start, end = task.initial.moments(), task.target.moments()
        mean_stds = jnp.array([law.axis_std().mean() for law in (start, end)])
        obstacle_weight = task.obstacle_weight * task.horizon**2
        if task.obstacles:
            route = self._route()
            near = route.near
            obstacle_stds = jnp.sqrt(linalg.eigh(task.stacked_gaussians().cov)[0])
            route_blockage: Array | float = blockage(route, mean_stds, obstacle_weight)
        else:
            near, obstacle_stds, route_blockage = jnp.zeros(1), jnp.ones((1, 1)), 0.0
        # Obstacles fix the units. Without one near the route these traits do not matter, and are set to zero.
        scene_traits = {
            "the dimension": task.initial.dim,
            "the trip's length": jnp.linalg.norm(end.mean - start.mean),
            "the std of the ends": jnp.concatenate([start.axis_std(), end.axis_std()]),
            BLOCKAGE_TRAIT: route_blockage,
            "the ratio of an end's stds": jnp.array(
                [law.axis_std().max() / law.axis_std().min() for law in (start, end)]
            ),
            "the std of the obstacles": jnp.where(near[:, None] > 0, obstacle_stds, obstacle_stds[jnp.argmax(near)]),
            "gamma * horizon": task.gamma * task.horizon,
            "obstacle_weight * horizon^2": obstacle_weight,
            "entropy_weight * horizon^2": task.entropy_weight * task.horizon**2,
        }
        return (
            endpoint_traits(task)
            | {"entropy_weight * horizon^2 / (the initial std * the target's)": self._relative_entropy_weight()}
            | {"the number of obstacles near the route": near.sum()}
            | {name: near.max() * value for name, value in scene_traits.items()}
        )

    def omissions(self) -> Omissions:
        """Flag the distant obstacles that the prompt ignores, if much noise or a high weight makes them count."""
        task = self.task
        if not task.obstacles:
            return {}
        route = self._route()
        ends = task.initial.moments(), task.target.moments()
        added_variance = task.gamma * task.horizon / 2 + task.entropy_weight * task.horizon**2 / 4
        swarm_variance = jnp.maximum(*(end.axis_std().max() ** 2 for end in ends)) + added_variance
        variances = swarm_variance + jnp.trace(route.covs, axis1=1, axis2=2)
        nearest_points = jnp.clip(route.ahead, 0, route.length)[:, None] * route.heading
        squared_distances = jnp.sum((route.offsets - nearest_points) ** 2, axis=1)
        overlaps = jnp.exp(-squared_distances / (2 * variances)) / (jnp.pi * variances) ** (task.initial.dim / 2)
        ignored_cost = task.obstacle_weight * task.horizon * (1 - route.near) @ overlaps
        trip_cost = route.length**2 / (2 * task.horizon) + task.gamma
        is_costly = ignored_cost > MOST_IGNORED_OBSTACLE_COST * trip_cost
        return {"the swarm is wide enough to meet an obstacle far from its route": 1.0 * is_costly}

    def prompt(self) -> Prompt:
        task = self.task
        prompt = endpoint_prompt(task, jnp.arcsinh(self._relative_entropy_weight()) - 1)
        if not task.obstacles or task.initial.dim != 2:
            return prompt
        scene_features = (
            2 * jnp.log(10 * task.gamma * task.horizon + 1e-3),
            2 * jnp.log(task.obstacle_weight * task.horizon**2 / 50 + 1e-3),
            10 * task.entropy_weight * task.horizon**2 - 1,
        )
        return with_planar_obstacles(prompt, self._route(), scene_features)

    def extra_sites(self, interpolant: Interpolant) -> list[Sites]:
        return [general_obstacle_sites(interpolant, self.task.stacked_gaussians().mean)] if self.task.obstacles else []
