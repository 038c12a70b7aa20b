"""A swarm along a route: its width where the way is tight, and the streams that tile it."""

import numpy as np
import scipy

from nfist_jax.routes.itineraries import Route
from nfist_jax.routes.scene import Scene
from nfist_jax.routes.timing import interpolated

# Copies of a route start with this share of the swarm's variance between them, which they reach over this share of
# the horizon. Sideways they part a little less, since a wall may be there.
PARTED = 0.8
RAMP = 0.15
SIDEWAYS = 0.7


SAMPLES = 1024
TIMES = np.linspace(0, 1, SAMPLES)[:, None]


def _cheapest_shares(scene: Scene, track: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Among soft walls, a narrow stream pays less for its surroundings, and more for being held together."""
    options, normals = np.geomspace(0.05, 1, 8), np.random.default_rng(0).normal(size=(24, 1, 1, track.shape[1]))
    stds, lattice = options[:, None] * free, scene.lattice
    potential = lattice.slowness.ravel()[lattice.nodes(track + normals * stds[..., None])].astype(float) ** 2 / 2
    narrowing = 0.02 * potential.min() * np.log(options)[:, None] ** 2
    return options[np.argmin(potential.mean(axis=0) + (scene.survey.gamma / stds) ** 2 + narrowing, axis=0)]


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
    return interpolated(times, TIMES[:, 0], values)


def tracks_along(scene: Scene, route: Route, axes: np.ndarray, count: int) -> np.ndarray:
    """Some streams that share a route, at equally spaced times: their offsets, their stds, and those over the free std.

    They tile the swarm, one behind another and side by side, so that it can bend round corners and taper into doors.
    The offsets are from the straight way, along the rows of `axes`.
    """
    start, end, track = scene.places.start, scene.places.end, route.path.at(TIMES[:, 0])
    early, late = np.sqrt([start.variances[route.start].mean(), end.variances[route.end].mean()])
    free = _free_stds(early, late, scene.survey.gamma * scene.survey.horizon)
    parted = PARTED * (1 - 1 / count) * np.tanh(TIMES / RAMP) * np.tanh((1 - TIMES) / RAMP)
    shares = _fitting_shares(scene, track @ scene.plane.T, free[:, 0])[:, None] * np.sqrt(1 - parted)

    ranks = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    leads = np.clip(free * np.sqrt(parted) / (route.path.length + 1e-30), 0, TIMES * (1 - TIMES) / 3) * ranks
    straight = ((1 - TIMES) * track[0] + TIMES * track[-1]) @ axes.T
    track, shares = read_at(TIMES + leads, track @ axes.T), read_at(TIMES + leads, shares)

    beside = np.random.default_rng(0).normal(size=(count, len(scene.plane))).clip(-2, 2) @ scene.plane @ axes.T
    aside = SIDEWAYS * (free * np.sqrt(parted / (1 - parted)))[:, None] * shares * (beside - beside.mean(axis=0))
    return np.concatenate([track + aside - straight[:, None], free[:, None] * shares, shares], axis=-1)
