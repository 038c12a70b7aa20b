"""The local minima of a cost, however far off, by multistart descent from points at every scale of distance.

Each point takes normalised gradient steps, whose size h adapts as in Rprop:

    x <- x - h g / |g|,    h <- 1.3 h if the gradient g has turned by less than a right angle, and else h / 2.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nfist_jax.base.control_flow import repeat
from nfist_jax.base.linalg import namespace
from nfist_jax.pairing.block_layout import extend_basis
from nfist_jax.routes.cost_probe import CostProbe

GradientField = Callable[[Any], Any]

# Descents start up to this many of the population's stds away. A minimum that is much farther off may be missed, but a
# longer reach leaves fewer starts at each scale.
MULTISTART_REACH = 1000.0
# The steps of each descent. They let a step grow to the scale of the trip, and then halve until it has converged.
MULTISTART_STEPS = 48
# The most rewards that are kept. Each needs a graph search, and the orders of visiting them multiply.
MOST_REWARDS = 6


def _directions(vectors: Any) -> Any:
    """Return unit vectors, even of those whose squares would underflow. Entries that are not finite count as zero."""
    xp = namespace(vectors)
    vectors = xp.where(xp.isfinite(vectors), vectors, 0)
    sizes = xp.abs(vectors) @ xp.ones((vectors.shape[1], 1))
    vectors = vectors / xp.where(sizes > 0, sizes, 1)
    return vectors / xp.sqrt(vectors**2 @ xp.ones((vectors.shape[1], 1)) + 1e-12)


def multiscale_offsets(count: int, dim: int, reach: float = MULTISTART_REACH) -> np.ndarray:
    """Return offsets in random directions, with as many in each octave of their length from 0.5 to `reach`."""
    return _directions(np.random.default_rng(0).normal(size=(count, dim))) * np.geomspace(0.5, reach, count)[:, None]


def multistart_points(gradients_at: GradientField, centres: np.ndarray, spread: float) -> np.ndarray:
    """Return a starting point about each of the `centres`, offset only along axes on which the cost depends."""
    directions = _directions(gradients_at(centres + spread * multiscale_offsets(*centres.shape)))
    axes = extend_basis(np.zeros((0, centres.shape[1])), directions, 1e-2)
    return centres + spread * multiscale_offsets(len(centres), len(axes)) @ axes


def descend_to_minima(gradients_at: GradientField, x: Any, centres: Any, spread: Any) -> tuple[Any, Any]:
    """Descend from each point `x`. Return where it ends, and whether it has converged.

    The first step grows with the distance from its centre. Only the gradient's direction is used, since the far tail of
    a minimum is lost in any constant that is added to the cost.
    """
    xp = namespace(x)

    def step(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        x, step_sizes, previous_directions = state
        directions = _directions(gradients_at(x))
        cosines = (directions * previous_directions) @ xp.ones(x.shape[1])
        step_sizes = step_sizes * xp.where(cosines > 0, 1.3, 0.5)
        return x - step_sizes[:, None] * directions, step_sizes, directions

    scales = spread + xp.linalg.norm(x - centres, axis=1)
    x, step_sizes, _ = repeat(MULTISTART_STEPS, step, (x, 0.1 * scales, 0 * x))
    return x, step_sizes < 0.01 * scales


def find_rewards(probe: CostProbe, centres: np.ndarray) -> np.ndarray:
    """Return the running cost's minima that at some time are deep enough to repay a trip from the `centres`."""
    random = np.random.default_rng(0)
    centres = centres[random.integers(len(centres), size=probe.batch_size)]
    phases = random.uniform(size=probe.batch_size)

    def gradients_at(x: np.ndarray) -> np.ndarray:
        return probe.running_cost(x, phases).gradients

    x, has_converged = descend_to_minima(
        gradients_at, multistart_points(gradients_at, centres, probe.spread), centres, probe.spread
    )
    centre_costs, costs = probe.running_cost(centres, phases).costs, probe.running_cost(x, phases).costs
    depths = np.nan_to_num(centre_costs - costs, nan=0, posinf=0)
    trip_costs = (np.sum((x - centres) ** 2, axis=1) + probe.spread**2) / (2 * probe.horizon**2)

    candidates, kept = np.flatnonzero(has_converged & (depths > trip_costs)), list[int]()
    while len(candidates) and len(kept) < MOST_REWARDS:
        # A reward that moves must be reached while it is there.
        best = candidates[np.argmax((depths - trip_costs / phases)[candidates])]
        kept.append(best)
        # A candidate is in the same basin unless, at its own time, a ridge parts it from the best.
        between = np.linspace(x[best], x[candidates], 4, endpoint=False).reshape(-1, x.shape[1])
        ridges = probe.running_cost(between, np.tile(phases[candidates], 4)).costs.reshape(4, -1).max(axis=0)
        candidates = candidates[ridges > costs[candidates] + depths[candidates] / 4]
    return x[kept]
