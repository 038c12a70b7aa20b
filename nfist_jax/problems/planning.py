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
from nfist_jax.obstacles.keep_out import Zones
from nfist_jax.problems.task import Costs, Population, Task, as_measure, optional_scalar, scalars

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

    target: Measure
    obstacles: tuple[Gaussian, ...]
    gamma: Scalar
    obstacle_weight: Scalar
    entropy_weight: Scalar
    kl_weight: Scalar | None
    keep_out: Scalar

    _name = "planning"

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

    def _zones(self) -> Zones | None:
        if not self.obstacles:
            return None
        field = self._field()
        return Zones(field.mean, linalg.cholesky(field.cov), self.keep_out)

    def _is_quadratic(self) -> bool:
        return not self.obstacles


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
