"""Where a population with a free end may be heading: the local minima of its terminal cost plus some of the trip's."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import Scalar, as_float64, fixed_key
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import COMPONENTS
from nfist_jax.direct.unsteered import is_drifting
from nfist_jax.measures import Mixture
from nfist_jax.measures.mixture import unchecked_mixture
from nfist_jax.objective.idle import idle_paths
from nfist_jax.objective.task_side import curvatures, total
from nfist_jax.pairing.clouds import Sample, fitted, law_from
from nfist_jax.problems.task import Task
from nfist_jax.routes.hollows import scattered, scouts_for, slid
from nfist_jax.routes.itineraries import UNLIKELY
from nfist_jax.routes.scene import solids_of
from nfist_jax.routes.survey import Survey, spread_of

MOST_BASINS = 4
# The share of a straggler's cost for the trip that counts here. So a destination lies beyond the best place to stop,
# from wherever the agent sets out, and a route may stop short of it.
TRIP_SHARE = 0.25


def settled(survey: Survey, x: Any, homes: Any, trip_share: float) -> Any:
    """Where scouts come to rest, under the terminal cost and this share of the cost of the trip from their `homes`."""
    stiffness = trip_share / survey.horizon
    return slid(lambda x: survey.ending(x).gradients + stiffness * (x - homes), x, homes, survey.spread)[0]


def curvatures_at(survey: Survey, x: Any) -> Any:
    """Of the terminal cost plus the trip's, over that of the trip alone, along one random direction each."""
    xp, ways = namespace(x), scattered(*x.shape)
    nudges = 0.3 * survey.spread * xp.asarray(ways / np.linalg.norm(ways, axis=1, keepdims=True), x.dtype)
    bends = xp.array([1, -2, 1]) @ survey.ending(xp.concatenate([x - nudges, x, x + nudges])).costs.reshape(3, -1)
    return xp.clip(1 + xp.nan_to_num(bends * survey.horizon / (0.3 * survey.spread) ** 2), 1, 100)


@quickly_compiled
def _lone_curvature(task: Task) -> Scalar:
    """The control's, for a straggler that is out of any crush, and of any bad ground at the start."""
    offsets = spread_of(task) * jnp.asarray(scattered(16, task.initial.dim, 4), float)
    return jnp.nanmin(jax.vmap(lambda offset: total(curvatures(task, offset, 5.0)))(offsets))


def _unsteered_ends(survey: Survey, start: Mixture) -> np.ndarray:
    """A drift may part the population among several basins."""
    ends = as_float64(idle_paths(survey.task, fixed_key())[-1, ::4]) if is_drifting(survey.task) else None
    if ends is None or not np.isfinite(ends).all():
        return start.overall_mean[None]
    (side,), layout = fitted([Sample(ends, len(ends), ends.mean(axis=0))], MOST_BASINS)
    return law_from(side, layout).means


def _minima(survey: Survey, homes: np.ndarray, trip_share: float) -> np.ndarray:
    """Half the scouts first slide down the terminal cost alone, where no slope of the trip's hides a narrow well."""
    homes = homes[np.random.default_rng(0).integers(len(homes), size=survey.batch)]
    if (wells := survey.task._wells_law()) is not None:
        x = np.resize(as_float64(getattr(wells, "means", wells.reference_point())), homes.shape)
    else:
        x = scouts_for(lambda x: survey.ending(x).gradients, homes, survey.spread)
        x[::2] = settled(survey, x, homes, 0)[::2]
    return settled(survey, x, homes, trip_share)


def _toll(survey: Survey, first: np.ndarray, last: np.ndarray) -> float:
    """The most that what lies on the straight way may add to a trip."""
    costs = survey.running(np.linspace(first, last, 256), np.linspace(0, 1, 256)).costs
    return (
        np.inf if solids_of(survey.task) else np.nan_to_num(survey.horizon * (costs.mean() - costs.min()), nan=np.inf)
    )


def destinations(survey: Survey, start: Mixture, rewards: np.ndarray) -> Mixture:
    """A mixture with a component at each minimum that some agents may prefer, from the start or from a reward."""
    homes = _unsteered_ends(survey, start)
    trip_share = TRIP_SHARE * np.clip(
        float(_lone_curvature(survey.task._only("drift", "running"))) / survey.unit, 0.05, 1
    )
    places, views = _minima(survey, homes, trip_share), np.vstack([homes, start.means, rewards])
    trips = np.array([np.sum((places - view) ** 2, axis=1) for view in views]) / (2 * survey.horizon)
    costs = np.nan_to_num(survey.ending(places).costs, nan=1e300) + trip_share * trips
    bests, variance = places[costs.argmin(axis=1)], start.weights @ start.variances.mean(axis=1)
    apart = np.array([np.linalg.norm(places - best, axis=1) for best in bests])
    tolls = np.array([_toll(survey, view, best) for view, best in zip(views, bests, strict=True)])
    excess = costs - costs.min(axis=1, keepdims=True)
    allowances = UNLIKELY * (2 * survey.gamma + np.sqrt(variance) * apart / survey.horizon) + tolls[:, None]

    left, kept = np.flatnonzero(np.any(excess <= allowances, axis=0)), list[int]()
    while len(left) and len(kept) < COMPONENTS:
        kept.append(left[excess[:, left].min(axis=0).argmin()])
        left = left[np.sum((places[left] - places[kept[-1]]) ** 2, axis=1) > variance / 4]
    curvature = np.median(curvatures_at(survey, places[kept]))
    variances = start.weights @ start.variances / curvature**2 + 2 * survey.gamma * survey.horizon / curvature
    return unchecked_mixture(np.full(len(kept), 1 / len(kept)), places[kept], np.tile(variances, (len(kept), 1)))
