"""Where a population with a free end may be heading, as a mixture that the search for routes takes for its target.

An agent from `x_0` that goes straight to `y` pays `g(y) + |y - x_0|^2 / (2 T)`, for a terminal cost `g` and a horizon
`T`. The destinations are the local minima of that cost, with the trip's term scaled down by a `trip_weight`. Points
find them by descending from many positions. If the cost's curvature at a minimum is `k / T`, the quadratic problem
there takes a variance `s^2` to

    s^2 / k^2 + 2 gamma T / k
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import Scalar, as_float64, fixed_key
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS
from nfist_jax.direct.uncontrolled import has_nonzero_drift
from nfist_jax.measures import Mixture
from nfist_jax.measures.mixture import unchecked_mixture
from nfist_jax.objective.task_side import curvature_by_part, sum_costs
from nfist_jax.objective.uncontrolled import simulate_uncontrolled
from nfist_jax.pairing.block_mixtures import mixture_from_blocks
from nfist_jax.pairing.clouds import fit_mixtures
from nfist_jax.pairing.samples import CloudSample
from nfist_jax.problems.task import Task
from nfist_jax.routes.cost_probe import CostProbe, diffused_std
from nfist_jax.routes.local_minima import descend_to_minima, multiscale_offsets, multistart_points
from nfist_jax.routes.route_choice import UNLIKELY_NATS
from nfist_jax.routes.scene import solids_of

# The most basins of a drift that the search starts in. Its points are divided among them, so more would leave each few.
MOST_DRIFT_BASINS = 4
# The fraction of a lone agent's cost for the trip that counts here. It is well below 1, so that a destination lies
# beyond the best position to stop, from wherever the agent sets out, and a route may stop short of it.
DESTINATION_TRIP_WEIGHT = 0.25


def trip_minima(probe: CostProbe, x: Any, starts: Any, trip_weight: float) -> Any:
    """Return where descent from `x` ends, under the terminal cost and the weighted trip from the `starts`."""
    trip_curvature = trip_weight / probe.horizon
    return descend_to_minima(
        lambda x: probe.terminal_cost(x).gradients + trip_curvature * (x - starts), x, starts, probe.spread
    )[0]


def relative_curvatures(probe: CostProbe, x: Any) -> Any:
    """Return the module's `k` at each point, from a second difference along one random direction."""
    xp, directions, step = namespace(x), multiscale_offsets(*x.shape), 0.3 * probe.spread
    offsets = step * xp.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True), x.dtype)
    costs = probe.terminal_cost(xp.concatenate([x - offsets, x, x + offsets])).costs.reshape(3, -1)
    second_differences = xp.array([1, -2, 1]) @ costs
    return xp.clip(1 + xp.nan_to_num(second_differences * probe.horizon / step**2), 1, 100)


@quickly_compiled
def _lone_agent_curvature(task: Task) -> Scalar:
    """Return the control's curvature for an agent that is out of the crowd, and of any costly region at the start."""
    offsets = diffused_std(task) * jnp.asarray(multiscale_offsets(16, task.initial.dim, 4), float)
    return jnp.nanmin(jax.vmap(lambda offset: sum_costs(curvature_by_part(task, offset, 5.0)))(offsets))


def _uncontrolled_ends(probe: CostProbe, start: Mixture) -> np.ndarray:
    """Return the centres at which the population ends without control. A drift may part it among several basins."""
    ends = (
        as_float64(simulate_uncontrolled(probe.task, fixed_key())[-1, ::4]) if has_nonzero_drift(probe.task) else None
    )
    if ends is None or not np.isfinite(ends).all():
        return start.overall_mean[None]
    (mixture,), layout = fit_mixtures([CloudSample(ends, len(ends), ends.mean(axis=0))], MOST_DRIFT_BASINS)
    return mixture_from_blocks(mixture, layout).means


def _local_minima(probe: CostProbe, centres: np.ndarray, trip_weight: float) -> np.ndarray:
    """Return one minimum for each descent. They start at the task's wells, or else all around the `centres`."""
    starts = centres[np.random.default_rng(0).integers(len(centres), size=probe.batch_size)]
    wells = probe.task._wells_law()
    if wells is not None:
        x = np.resize(as_float64(getattr(wells, "means", wells.reference_point())), starts.shape)
    else:
        x = multistart_points(lambda x: probe.terminal_cost(x).gradients, starts, probe.spread)
        # Half the points first descend the terminal cost alone, where no gradient of the trip's hides a narrow well.
        x[::2] = trip_minima(probe, x, starts, 0)[::2]
    return trip_minima(probe, x, starts, trip_weight)


def _straight_path_cost(probe: CostProbe, start: np.ndarray, end: np.ndarray) -> float:
    """Return the most that the running cost on the straight path may add to a trip. Among solids it is infinite."""
    costs = probe.running_cost(np.linspace(start, end, 256), np.linspace(0, 1, 256)).costs
    if solids_of(probe.task):
        return np.inf
    return np.nan_to_num(probe.horizon * (costs.mean() - costs.min()), nan=np.inf)


def likely_destinations(probe: CostProbe, start: Mixture, rewards: np.ndarray) -> Mixture:
    """Return a mixture with a component at each minimum that some agents may prefer, from the start or a reward."""
    centres = _uncontrolled_ends(probe, start)
    lone_curvature = float(_lone_agent_curvature(probe.task._only("drift", "running")))
    trip_weight = DESTINATION_TRIP_WEIGHT * np.clip(lone_curvature / probe.curvature, 0.05, 1)
    minima = _local_minima(probe, centres, trip_weight)

    # These have a row for each position that agents may set out from, and a column for each minimum.
    sources = np.vstack([centres, start.means, rewards])
    trip_costs = np.array([np.sum((minima - source) ** 2, axis=1) for source in sources]) / (2 * probe.horizon)
    costs = np.nan_to_num(probe.terminal_cost(minima).costs, nan=1e300) + trip_weight * trip_costs
    excess = costs - costs.min(axis=1, keepdims=True)

    # A dearer minimum may still win through the noise, the start's spread, or what lies on the path to the cheapest.
    cheapest, variance = minima[costs.argmin(axis=1)], start.weights @ start.variances.mean(axis=1)
    distances = np.array([np.linalg.norm(minima - best, axis=1) for best in cheapest])
    path_costs = np.array([_straight_path_cost(probe, *ends) for ends in zip(sources, cheapest, strict=True)])
    margins = UNLIKELY_NATS * (2 * probe.gamma + np.sqrt(variance) * distances / probe.horizon) + path_costs[:, None]

    candidates, chosen = np.flatnonzero(np.any(excess <= margins, axis=0)), list[int]()
    while len(candidates) and len(chosen) < COMPONENTS:
        best = candidates[excess[:, candidates].min(axis=0).argmin()]
        chosen.append(best)
        candidates = candidates[np.sum((minima[candidates] - minima[best]) ** 2, axis=1) > variance / 4]
    curvature = np.median(relative_curvatures(probe, minima[chosen]))
    variances = start.weights @ start.variances / curvature**2 + 2 * probe.gamma * probe.horizon / curvature
    weights = np.full(len(chosen), 1 / len(chosen))
    return unchecked_mixture(weights, minima[chosen], np.tile(variances, (len(chosen), 1)))
