"""The hollows of a cost, however far off: scouts are scattered at every distance, and slide downhill."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nfist_jax.base.control_flow import repeat
from nfist_jax.base.linalg import namespace
from nfist_jax.pairing.layout import extended
from nfist_jax.routes.survey import Survey

Field = Callable[[Any], Any]

# Scouts start up to this many of the population's spreads from home.
REACH = 1000.0
STEPS = 48
MOST_REWARDS = 6


def _directions(vectors: Any) -> Any:
    """Even of the faintest, whose squares would underflow. One that is not finite has none."""
    xp = namespace(vectors)
    vectors = xp.where(xp.isfinite(vectors), vectors, 0)
    sizes = xp.abs(vectors) @ xp.ones((vectors.shape[1], 1))
    vectors = vectors / xp.where(sizes > 0, sizes, 1)
    return vectors / xp.sqrt(vectors**2 @ xp.ones((vectors.shape[1], 1)) + 1e-12)


def scattered(count: int, dim: int, reach: float = REACH) -> np.ndarray:
    """In spreads, with as many in each octave of the distance."""
    return _directions(np.random.default_rng(0).normal(size=(count, dim))) * np.geomspace(0.5, reach, count)[:, None]


def slid(gradients_at: Field, x: Any, homes: Any, spread: Any) -> tuple[Any, Any]:
    """Where scouts are after sliding from `x`, and whether each has come to rest.

    They heed only the gradient's direction: the far tail of a hollow is lost in any constant that is added to it.
    """
    xp = namespace(x)

    def step(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        x, strides, last = state
        ways = _directions(gradients_at(x))
        strides = strides * xp.where((ways * last) @ xp.ones(x.shape[1]) > 0, 1.3, 0.5)
        return x - strides[:, None] * ways, strides, ways

    reach = spread + xp.linalg.norm(x - homes, axis=1)
    x, strides, _ = repeat(STEPS, step, (x, 0.1 * reach, 0 * x))
    return x, strides < 0.01 * reach


def scouts_for(gradients_at: Field, homes: np.ndarray, spread: float) -> np.ndarray:
    """One about each of the `homes`, along those axes on which the cost depends."""
    found = _directions(gradients_at(homes + spread * scattered(*homes.shape)))
    axes = extended(np.zeros((0, homes.shape[1])), found, 1e-2)
    return homes + spread * scattered(len(homes), len(axes)) @ axes


def rewards(survey: Survey, homes: np.ndarray) -> np.ndarray:
    """The places where standing is at some time so much cheaper than at one of the `homes` that the trip may pay."""
    random = np.random.default_rng(0)
    homes, phases = homes[random.integers(len(homes), size=survey.batch)], random.uniform(size=survey.batch)

    def gradients_at(x: np.ndarray) -> np.ndarray:
        return survey.running(x, phases).gradients

    x, is_resting = slid(gradients_at, scouts_for(gradients_at, homes, survey.spread), homes, survey.spread)
    at_home, costs = (survey.running(places, phases).costs for places in (homes, x))
    depths = np.nan_to_num(at_home - costs, nan=0, posinf=0)
    trips = (np.sum((x - homes) ** 2, axis=1) + survey.spread**2) / (2 * survey.horizon**2)
    left, kept = np.flatnonzero(is_resting & (depths > trips)), list[int]()
    while len(left) and len(kept) < MOST_REWARDS:
        # A reward that moves must be reached while it is there.
        kept.append(best := left[np.argmax((depths - trips / phases)[left])])
        # A scout is in the same hollow unless, at its own time, a ridge parts it from this one.
        between = np.linspace(x[best], x[left], 4, endpoint=False).reshape(-1, x.shape[1])
        ridges = survey.running(between, np.tile(phases[left], 4)).costs.reshape(4, -1).max(axis=0)
        left = left[ridges > costs[left] + depths[left] / 4]
    return x[kept]
