"""A swarm along a route: its pace, its width where the way is tight, and the streams that tile it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.measures import Mixture
from nfist_jax.routes.lattice import Route
from nfist_jax.routes.search import Scene


class Tuning(NamedTuple):
    # Copies of a route start with this share of the swarm's variance between them, which they reach over this share of
    # the horizon. Sideways they part a little less, since a wall may be there.
    parted: float = 0.8
    ramp: float = 0.15
    sideways: float = 0.7


TUNING = Tuning()
SAMPLES = 1024
TIMES = np.linspace(0, 1, SAMPLES)[:, None]


def _timed(scene: Scene, route: Route, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The route from `first` to `last`, at equally spaced times. It is quicker where standing is dearer."""
    points = np.vstack([first, scene.lattice.points(route.nodes[1:-1]), last])
    paces = np.minimum(scene.lattice.slowness.ravel()[scene.lattice.nodes(points)], 3 * scene.lattice.slowness.min())
    clock = np.r_[0, np.cumsum((np.linalg.norm(np.diff(points, axis=0), axis=1) + 1e-12) / (paces[1:] + paces[:-1]))]
    return np.stack([np.interp(np.linspace(0, clock[-1], SAMPLES), clock, axis) for axis in points.T], axis=1)


def _cheapest_shares(scene: Scene, track: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Among soft walls, a narrow stream pays less for its surroundings, and more for being held together."""
    options, normals = np.geomspace(0.05, 1, 8), np.random.default_rng(0).normal(size=(24, 1, 1, track.shape[1]))
    stds, lattice = options[:, None] * free, scene.lattice
    potential = lattice.slowness.ravel()[lattice.nodes(track + normals * stds[..., None])].astype(float) ** 2 / 2
    narrowing = 0.02 * potential.min() * np.log(options)[:, None] ** 2
    return options[np.argmin(potential.mean(axis=0) + (scene.gamma / stds) ** 2 + narrowing, axis=0)]


def _fitting_shares(scene: Scene, track: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The share of its `free` std that a stream should keep at each time, to fit its surroundings."""
    lattice = scene.lattice
    if lattice.room is None:
        shares = _cheapest_shares(scene, track, free)
    else:
        shares = np.maximum(lattice.room.ravel()[lattice.nodes(track)], lattice.spacing / 2) / (2.5 * free)
    logs = scipy.ndimage.minimum_filter1d(np.log(np.minimum(shares, 1)), SAMPLES // 32)
    return np.exp(scipy.ndimage.gaussian_filter1d(logs, SAMPLES / 64))


def _free_stds(early: float, late: float, noise: float) -> np.ndarray:
    """Of the bridge between two Gaussians, with nothing in its way."""
    spreading = 2 * TIMES * (1 - TIMES) * (np.hypot(early * late, noise) - early * late)
    return np.sqrt(((1 - TIMES) * early + TIMES * late) ** 2 + spreading)


def read_at(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.stack([np.interp(times, TIMES[:, 0], axis) for axis in values.T], axis=-1)


def tracks_along(scene: Scene, laws: Sequence[Mixture], plane: np.ndarray, route: Route, count: int) -> np.ndarray:
    """Some streams that share a route, at equally spaced times: their offsets, their stds, and those over the free std.

    They tile the swarm, one behind another and side by side, so that it can bend round corners and taper into doors.
    """
    ends = list(zip(laws, route[:2], strict=True))
    first, last = (law.means[each] @ plane.T for law, each in ends)
    early, late = (np.sqrt(law.variances[each].mean()) for law, each in ends)
    free, track = _free_stds(early, late, scene.gamma * scene.horizon), _timed(scene, route, first, last)
    parted = TUNING.parted * (1 - 1 / count) * np.tanh(TIMES / TUNING.ramp) * np.tanh((1 - TIMES) / TUNING.ramp)
    shares = _fitting_shares(scene, track, free[:, 0])[:, None] * np.sqrt(1 - parted)

    speed = np.linalg.norm(np.diff(track, axis=0), axis=1).sum() + 1e-30
    ranks = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    leads = np.clip(free * np.sqrt(parted) / speed, 0, TIMES * (1 - TIMES) / 3) * ranks
    track, shares = read_at(TIMES + leads, track), read_at(TIMES + leads, shares)

    beside = np.random.default_rng(0).normal(size=(count, len(plane))).clip(-2, 2)
    aside = TUNING.sideways * (free * np.sqrt(parted / (1 - parted)))[:, None] * shares * (beside - beside.mean(axis=0))
    straight = (1 - TIMES) * first + TIMES * last
    return np.concatenate([track + aside - straight[:, None], free[:, None] * shares, shares], axis=-1)
