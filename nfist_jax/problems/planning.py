"""Swarm planning: a bridge through obstacles, with an entropy term that spreads the swarm."""

from collections.abc import Iterator, Sequence
from typing import Any, Final, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, as_float64, is_concrete, safe_norm
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.record import Rule, non_negative, static
from nfist_jax.base.warning import warn
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.obstacles.keep_out import KeepOut, Solid
from nfist_jax.obstacles.zones import Zones
from nfist_jax.problems.task import Costs, Outlook, TranslationInvariant, as_measure, as_order, optional_scalar, scalars
from nfist_jax.problems.with_solids import WithSolids, require_dimension_for_solids

# With momentum, a penalty starts this fraction of a zone's radius outside it, and at the zone's edge it is this many
# times the trip's typical squared acceleration. A much wider margin would force needless detours, a much weaker penalty
# would let the plan cut into the zone, and a narrower or stronger one makes the descent stiff.
KEEP_OUT_MARGIN, KEEP_OUT_STRENGTH = 0.12, 16.0
# The threshold in the formula of `Planning`, below which an obstacle's density costs nothing.
OBSTACLE_THRESHOLD: Final = 1e-3

Obstacle = Gaussian | Solid


class Planning(WithSolids, TranslationInvariant):
    r"""A bridge through obstacles, in which the swarm also pays for being crowded.

    $$\min_v E\int_0^T \Big[\frac{|v|^2}{2} + a \sum_j \max(\phi_j(X) - 10^{-3}, 0) + b \log p_t(X)\Big] dt$$

    Args:
        initial: The law at time 0.
        target: The law at the horizon.
        obstacles: A list. A `Gaussian` costs its density $\phi_j$. A `Polygon` or an `Occupancy` is solid. It stands
            on the first two axes, and extends along any others.
        gamma: The noise, at least 0.
        obstacle_weight: $a$.
        entropy_weight: $b$.
        kl_weight: If given, the target is soft, as in `Bridge`.
        keep_out: SDE paths stay this many standard deviations from each Gaussian. 0 turns that off.
        horizon: The length of time, $T$.
        clearance: SDE paths stay this far from each solid.
        order: With 2, the control is an acceleration, and a state is its positions and then their velocities.
            Obstacles see the positions.

    Examples:
        >>> ends = nf.Gaussian([-4.0, 0.0], std=0.5), nf.Gaussian([4.0, 0.0], std=0.5)
        >>> len(nf.Planning(*ends, [nf.Gaussian([0.0, 0.3], std=0.4)], gamma=0.1).obstacles)
        1
    """

    target: Measure
    obstacles: tuple[Obstacle, ...]
    gamma: Scalar
    obstacle_weight: Scalar
    entropy_weight: Scalar
    kl_weight: Scalar | None
    keep_out: Scalar
    clearance: Scalar
    order: int = static()

    name = "planning"

    def __init__(
        self,
        initial: Measure,
        target: Measure,
        obstacles: Sequence[Obstacle],
        gamma: Any,
        *,
        obstacle_weight: Any = 50.0,
        entropy_weight: Any = 0.1,
        kl_weight: Any = None,
        keep_out: Any = 3.0,
        horizon: Any = 1.0,
        clearance: Any = 0.0,
        order: int = 1,
    ) -> None:
        as_measure(initial, "initial")
        if not isinstance(obstacles, Sequence) or not all(isinstance(each, Obstacle) for each in obstacles):
            raise ValueError(f"obstacles must be a list of Gaussian, Polygon or Occupancy, but is {obstacles!r:.60}")
        target = as_measure(target, "target", initial)
        order = as_order(order, initial)
        require_dimension_for_solids(obstacles, initial, order)
        self._set(
            initial=initial,
            target=target,
            order=order,
            obstacles=tuple(_as_obstacle(each, f"obstacles[{i}]", initial, order) for i, each in enumerate(obstacles)),
            kl_weight=optional_scalar(kl_weight, "kl_weight"),
            **scalars(gamma=gamma, obstacle_weight=obstacle_weight, entropy_weight=entropy_weight),
            **scalars(keep_out=keep_out, clearance=clearance, horizon=horizon),
        )

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        for name in ("obstacle_weight", "entropy_weight", "keep_out", "clearance"):
            yield non_negative(name, getattr(self, name))
        for index, obstacle in enumerate(self.obstacles):
            if not isinstance(obstacle, Gaussian):
                continue
            requirement = f"outside the keep-out zone of obstacles[{index}] (move one of them, or lower keep_out)"
            for name, law in self.named_laws().items():
                centre, is_inside = _centre_in_zone(law, obstacle, self.keep_out)
                yield Rule(f"the centre of {name}", centre, ~is_inside, requirement)

    def gaussians(self) -> tuple[Gaussian, ...]:
        return tuple(obstacle for obstacle in self.obstacles if isinstance(obstacle, Gaussian))

    def stacked_gaussians(self) -> Gaussian:
        """Return the Gaussian obstacles as one batch."""
        means, covs = zip(*((each.mean, each.covariance()) for each in self.gaussians()), strict=True)
        return unchecked_gaussian(jnp.stack(means), cov=jnp.stack(covs))

    def obstacle_cost(self, x: Points) -> Float[Array, " n"]:
        if not self.gaussians():
            return jnp.zeros(len(x))
        densities = jnp.exp(jax.vmap(lambda obstacle: obstacle.log_density_at(x))(self.stacked_gaussians()))
        return self.obstacle_weight * jnp.sum(jnp.maximum(densities - OBSTACLE_THRESHOLD, 0), axis=0)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        positions = self._dynamics().positions(population.points)
        costs = super().running_costs(population, control, t) | {
            "obstacles": jnp.mean(self.obstacle_cost(positions)),
            "entropy": self.entropy_weight * jnp.mean(population.log_density),
        }
        if self.order == 2 and self.gaussians():
            costs["keep_out"] = jnp.mean(self._keep_out_penalty(positions, t))
        return costs

    def _keep_out_penalty(self, x: Points, t: Scalar) -> Float[Array, " n"]:
        """Return a penalty that is quadratic in the depth within a margin round each zone.

        With momentum a late swerve by the safety filter is expensive, so the plan itself pays for coming near a zone.
        The penalty fades at both ends, where the law is given.
        """
        zones, dynamics = _keep_out_zones(self.in_the_open()), self._dynamics()
        at_start, at_end = dynamics.endpoint_matrices(self.initial.dim)
        # These squared speeds, over the squared horizon, give the typical squared acceleration.
        trip = jnp.sum((at_end @ self.target.reference_point() - at_start @ self.initial.reference_point()) ** 2)
        detour = (self.keep_out / self.horizon) ** 2 * 48 * jnp.sum(zones.factors**2, axis=(1, 2))
        strengths = jax.lax.stop_gradient(KEEP_OUT_STRENGTH * (trip + detour + 2 * self.noise()) / self.horizon**2)
        depths = jnp.maximum((1 + KEEP_OUT_MARGIN) * self.keep_out - safe_norm(zones.whitened(x)), 0)
        fading = jnp.minimum(10 * jnp.minimum(t, self.horizon - t) / self.horizon, 1) ** 2
        return fading * strengths @ (depths / jnp.maximum(KEEP_OUT_MARGIN * self.keep_out, 1e-3)) ** 2

    def barriers(self) -> KeepOut | None:
        if not self.obstacles:
            return None
        zones = _keep_out_zones(self.in_the_open()) if self.gaussians() else None
        return KeepOut(zones, self.solids(), self.clearance)

    def in_the_open(self) -> Self:
        return self._replace(obstacles=self.gaussians())

    def moved(self, offset: Point) -> Self:
        shift = self._dynamics().positions(offset)
        return super().moved(offset)._replace(obstacles=tuple(obstacle.moved(shift) for obstacle in self.obstacles))

    def is_quadratic(self) -> bool:
        return not self.obstacles


@quickly_compiled
def _keep_out_zones(task: Planning) -> Zones:
    gaussians = task.stacked_gaussians()
    return Zones(gaussians.mean, linalg.cholesky(gaussians.cov), task.keep_out)


def _peak_density(obstacle: Gaussian) -> float:
    """Return the density of a concrete Gaussian at its mean."""
    if obstacle.cov is None:
        mean_log_std = np.log(as_float64(obstacle.std)).mean()
    else:
        mean_log_std = linalg.log_det(as_float64(obstacle.cov)) / 2 / obstacle.dim
    return np.exp(-obstacle.dim * (mean_log_std + np.log(2 * np.pi) / 2))


def _as_obstacle(obstacle: Obstacle, name: str, initial: Measure, order: int) -> Obstacle:
    """Return the obstacle. A Gaussian one must have the positions' dimension, and is warned of if it costs nothing."""
    if not isinstance(obstacle, Gaussian):
        return obstacle
    if order == 1:
        as_measure(obstacle, name, initial)
    elif 2 * obstacle.dim != initial.dim:
        raise ValueError(f"{name} has dimension {obstacle.dim}, but sees only the {initial.dim // 2} places of a state")
    if not is_concrete(obstacle):
        return obstacle
    peak = _peak_density(obstacle)
    if peak <= OBSTACLE_THRESHOLD:
        warn(
            f"{name} is so wide that its density, at most {peak:.2g}, never passes the threshold of "
            f"{OBSTACLE_THRESHOLD}, so it has no effect on the cost or the flow; use a Polygon, or larger units of "
            "length"
        )
    return obstacle


def _centre_in_zone(law: Measure, obstacle: Gaussian, radius: Scalar) -> tuple[Any, Any]:
    """Return the law's mean, and whether it lies in the zone. A law that only surrounds the zone does not count."""

    def is_inside(points: Any) -> Any:
        offsets = points[..., : obstacle.dim] - obstacle.mean
        scaled = offsets / obstacle.std**2 if obstacle.std is not None else offsets @ linalg.inverse(obstacle.cov)
        return (offsets * scaled).sum(-1) < radius**2

    if isinstance(law, Gaussian):
        return law.mean, is_inside(law.mean)
    assert isinstance(law, Cloud | Mixture)
    points = law.points if isinstance(law, Cloud) else law.means
    weights = law.weights / law.weights.sum()
    centre = weights @ points
    return centre, is_inside(centre) & (weights @ is_inside(points) > 0.1)
