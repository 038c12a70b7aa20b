"""Swarm planning: a bridge through a field of Gaussian obstacles, with an entropy term that spreads the swarm."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.record import Rule, non_negative
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.measures.gaussian import unchecked
from nfist_jax.obstacles.keep_out import Zones, path_filter
from nfist_jax.problems.bridge import end_prompt, end_traits
from nfist_jax.problems.task import (
    Costs,
    PathFilter,
    Population,
    Task,
    Traits,
    as_measure,
    is_axis_aligned,
    optional_scalar,
    scalars,
)
from nfist_jax.prompts import route
from nfist_jax.prompts.prompt import Frame, Prompt, Sites

THRESHOLD = 1e-3


class Planning(Task):
    """A bridge through obstacles.

    Per unit time it also pays `obstacle_weight E[sum_j max(density_j - 1e-3, 0)] + entropy_weight E[log p]`.
    `obstacles` is a sequence of `Gaussian`. SDE paths stay `keep_out` standard deviations from each; 0 turns that off.
    With a `kl_weight` the end is free, as in `Bridge`.

    >>> ends = Gaussian([-4.0, 0.0], std=0.5), Gaussian([4.0, 0.0], std=0.5)
    >>> len(Planning(*ends, [Gaussian([0.0, 0.3], std=0.4)], gamma=0.1).obstacles)
    1
    """

    target: Measure  # type: ignore[misc]
    obstacles: tuple[Gaussian, ...]
    gamma: Scalar  # type: ignore[misc]
    obstacle_weight: Scalar
    entropy_weight: Scalar
    kl_weight: Scalar | None  # type: ignore[misc]
    keep_out: Scalar

    _name = "planning"
    _time_nodes = 10

    def __init__(
        self,
        initial: Measure,
        target: Measure,
        obstacles: Sequence[Gaussian],
        gamma: Any,
        *,
        obstacle_weight: Any = 50.0,
        entropy_weight: Any = 0.1,
        kl_weight: Any = None,
        keep_out: Any = 3.0,
        horizon: Any = 1.0,
    ) -> None:
        as_measure(initial, "initial")
        if not isinstance(obstacles, Sequence) or not all(isinstance(obstacle, Gaussian) for obstacle in obstacles):
            raise ValueError(f"obstacles must be a list of Gaussian, which may be empty, but is {obstacles!r:.60}")
        self._set(
            initial=initial,
            target=as_measure(target, "target", initial),
            obstacles=tuple(as_measure(each, f"obstacles[{index}]", initial) for index, each in enumerate(obstacles)),
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            **scalars(gamma=gamma, obstacle_weight=obstacle_weight, entropy_weight=entropy_weight),
            **scalars(keep_out=keep_out, horizon=horizon),
        )

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from (
            non_negative(name, getattr(self, name)) for name in ("obstacle_weight", "entropy_weight", "keep_out")
        )
        for index, obstacle in enumerate(self.obstacles):
            for name, end in (("initial", self.initial), ("target", self.target)):
                centre, inside = _centred_within(end, obstacle, self.keep_out)
                clear = f"outside the keep-out zone of obstacles[{index}] (move one of them, or lower keep_out)"
                yield Rule(f"the centre of {name}", centre, ~inside, clear)

    def _field(self) -> Gaussian:
        """The obstacles as one batch of Gaussians."""
        means, covs = zip(*((each.mean, each._covariance()) for each in self.obstacles), strict=True)
        return unchecked(jnp.stack(means), cov=jnp.stack(covs))

    def _obstacle_cost(self, x: Points) -> Float[Array, " n"]:
        if not self.obstacles:
            return jnp.zeros(len(x))
        densities = jnp.exp(jax.vmap(lambda obstacle: obstacle._log_density(x))(self._field()))
        return self.obstacle_weight * jnp.sum(jnp.maximum(densities - THRESHOLD, 0), axis=0)

    def _running_costs(self, population: Population, control: Points, t: Scalar) -> Costs:
        return super()._running_costs(population, control, t) | {
            "obstacles": jnp.mean(self._obstacle_cost(population.points)),
            "entropy": self.entropy_weight * jnp.mean(population.log_density),
        }

    def _zones(self) -> Zones:
        field = self._field()
        return Zones(field.mean, linalg.cholesky(field.cov), self.keep_out)

    def _path_filter(self, x: Points, ends: Points, dt: Scalar) -> PathFilter | None:
        return path_filter(self._zones(), ends, self.gamma, self.horizon, dt) if self.obstacles else None

    def _trespassers(self, x: Points) -> Array:
        return jnp.sum(self._zones().contain(x)) if self.obstacles else super()._trespassers(x)

    def _is_quadratic(self) -> bool:
        return not self.obstacles

    def _site_count(self) -> int:
        return len(self.obstacles)

    def _has_symmetric_prompt(self) -> bool:
        is_plane = self.initial.dim == 2 or not self.obstacles
        return is_plane and is_axis_aligned(self.initial) and is_axis_aligned(self.target)

    def _slots(self) -> dict[str, Any]:
        rows = [jnp.concatenate([each.mean, each._covariance().ravel()]) for each in self.obstacles]
        weights = jnp.stack([self.gamma, self.obstacle_weight / 50, self.entropy_weight])[None]
        return self._measures() | {"obstacles": jnp.array(rows), "weights": weights}

    def _route(self) -> route.Route:
        return route.survey(self.initial._moments(), self.target._moments(), self._field())

    def _crowding(self) -> Array:
        """For each axis, the entropy weight free of units."""
        start, end = self.initial._moments()._axis_std(), self.target._moments()._axis_std()
        return self.entropy_weight * self.horizon**2 / (start * end)

    def _traits(self) -> Traits:
        start, end = self.initial._moments(), self.target._moments()
        near = self._route().near if self.obstacles else jnp.zeros(1)
        sizes = jnp.sqrt(linalg.eigh(self._field().cov)[0]) if self.obstacles else jnp.ones((1, 1))
        stds = jnp.concatenate([start._axis_std(), end._axis_std()])
        # Obstacles fix the units. Without one near the route, these do not matter.
        scene = {
            "the dimension": self.initial.dim,
            "the trip's length": jnp.linalg.norm(end.mean - start.mean),
            "the std of the ends": stds,
            "the ratio of an end's stds": jnp.array(
                [each._axis_std().max() / each._axis_std().min() for each in (start, end)]
            ),
            "the std of the obstacles": jnp.where(near[:, None] > 0, sizes, sizes[jnp.argmax(near)]),
            "gamma * horizon": self.gamma * self.horizon,
            "obstacle_weight * horizon^2": self.obstacle_weight * self.horizon**2,
            "entropy_weight * horizon^2": self.entropy_weight * self.horizon**2,
        }
        return (
            end_traits(self)
            | {"entropy_weight * horizon^2 / (the initial std * the target's)": self._crowding()}
            | {"the number of obstacles near the route": near.sum()}
            | {name: near.max() * value for name, value in scene.items()}
        )

    def _prompt(self) -> Prompt:
        prompt = end_prompt(self, jnp.arcsinh(self._crowding()) - 1)
        if not self.obstacles or self.initial.dim != 2:
            return prompt
        numbers = (
            2 * jnp.log(10 * self.gamma * self.horizon + 1e-3),
            2 * jnp.log(self.obstacle_weight * self.horizon**2 / 50 + 1e-3),
            10 * self.entropy_weight * self.horizon**2 - 1,
        )
        return route.with_sites(prompt, self._route(), numbers)

    def _landmarks(self, frame: Frame) -> list[Sites]:
        return [route.general_sites(frame, self._field().mean)] if self.obstacles else []


def _centred_within(end: Measure, obstacle: Gaussian, radius: Scalar) -> tuple[Any, Any]:
    """The centre of `end`, and whether it lies in the zone. A law that only surrounds the zone does not count."""
    xp: Any = np if isinstance(radius, np.ndarray) else jnp

    def inside(points: Any) -> Any:
        offsets: Any = points - obstacle.mean
        invert: Any = np.linalg.inv if xp is np else linalg.inverse
        scaled = offsets / obstacle.std**2 if obstacle.std is not None else offsets @ invert(obstacle.cov)
        return (offsets * scaled).sum(-1) < radius**2

    if isinstance(end, Gaussian):
        return end.mean, inside(end.mean)
    assert isinstance(end, Cloud | Mixture)
    points, shares = end.points if isinstance(end, Cloud) else end.means, end.weights / end.weights.sum()
    return shares @ points, inside(shares @ points) & (shares @ inside(points) > 0.1)
