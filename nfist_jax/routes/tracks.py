"""The streams that share a route: the track of each one's mean, and its width where the route is tight.

With nothing in its way, the bridge between Gaussians of stds a and b has at the phase t the free variance

    s^2 = ((1 - t) a + t b)^2 + 2 t (1 - t) (sqrt(a^2 b^2 + noise^2) - a b).

The population on a route has a fraction of that std, which fits its surroundings. Part of its variance then lies
between its streams, and the rest within each.
"""

from typing import Final

import numpy as np
import scipy

from nfist_jax.routes.route_choice import TimedRoute
from nfist_jax.routes.scene import Scene
from nfist_jax.routes.timing import interpolate_rows

# Up to this fraction of a route's variance lies between its streams. Near 1 they would be too thin to overlap, and near
# 0 too alike to take a shape.
BETWEEN_STREAMS_FRACTION = 0.8
# The streams have the same ends, and part over about this phase. Parting much faster would cost much control.
PARTING_PHASE = 0.15
# Sideways they part by only this fraction of the full amount, since a wall may be there.
SIDEWAYS_FRACTION = 0.7
# The equally spaced times of a track. They must outnumber the nodes of the splines that are read from it.
TRACK_POINTS = 1024

TRACK_PHASES: Final = np.linspace(0, 1, TRACK_POINTS)[:, None]


def interpolate_track(phases: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate `values` that are given at a track's equally spaced times."""
    return interpolate_rows(phases, TRACK_PHASES[:, 0], values)


def _free_stds(start_std: float, end_std: float, noise: float) -> np.ndarray:
    t = TRACK_PHASES
    spreading = 2 * t * (1 - t) * (np.hypot(start_std * end_std, noise) - start_std * end_std)
    return np.sqrt(((1 - t) * start_std + t * end_std) ** 2 + spreading)


def _cheapest_std_ratios(scene: Scene, track: np.ndarray, free_stds: np.ndarray) -> np.ndarray:
    """Choose among soft walls, where a narrow stream pays less for its surroundings and more for being confined."""
    lattice, ratios = scene.lattice, np.geomspace(0.05, 1, 8)
    stds = ratios[:, None] * free_stds
    z = np.random.default_rng(0).normal(size=(24, 1, 1, track.shape[1]))
    potential = lattice.slowness.ravel()[lattice.nodes(track + z * stds[..., None])].astype(float) ** 2 / 2
    confinement = (scene.probe.gamma / stds) ** 2
    narrowing = 0.02 * potential.min() * np.log(ratios)[:, None] ** 2
    return ratios[np.argmin(potential.mean(axis=0) + confinement + narrowing, axis=0)]


def _fitting_std_ratios(scene: Scene, track: np.ndarray, free_stds: np.ndarray) -> np.ndarray:
    """Return the fraction of its free std that the population should keep at each time, to fit its surroundings."""
    lattice = scene.lattice
    if lattice.room is None:
        ratios = _cheapest_std_ratios(scene, track, free_stds)
    else:
        ratios = np.maximum(lattice.room.ravel()[lattice.nodes(track)], lattice.spacing / 2) / (2.5 * free_stds)
    # The minimum comes first, so that smoothing does not widen the population in a door.
    log_ratios = scipy.ndimage.minimum_filter1d(np.log(np.minimum(ratios, 1)), TRACK_POINTS // 32)
    return np.exp(scipy.ndimage.gaussian_filter1d(log_ratios, TRACK_POINTS / 64))


def tracks_along(scene: Scene, route: TimedRoute, axes: np.ndarray, count: int) -> np.ndarray:
    """Return `[offset | std | std over the free std]` for `count` streams on a route, at equally spaced times.

    The streams tile the population, one behind another and side by side, so that it can turn corners and taper into
    doors. The offsets are from the straight line, along the rows of `axes`.
    """
    t, start, end = TRACK_PHASES, scene.waypoints.start, scene.waypoints.end
    track = route.path.at(t[:, 0])
    start_std, end_std = np.sqrt([start.variances[route.start].mean(), end.variances[route.end].mean()])
    free_stds = _free_stds(start_std, end_std, scene.probe.gamma * scene.probe.horizon)
    between = BETWEEN_STREAMS_FRACTION * (1 - 1 / count) * np.tanh(t / PARTING_PHASE) * np.tanh((1 - t) / PARTING_PHASE)
    ratios = _fitting_std_ratios(scene, track @ scene.plane.T, free_stds[:, 0])[:, None] * np.sqrt(1 - between)

    # Along the route, each stream is ahead or behind by some phase.
    quantiles = scipy.special.ndtri((np.arange(count) + 0.5) / count)
    leads = np.clip(free_stds * np.sqrt(between) / (route.path.length + 1e-30), 0, t * (1 - t) / 3) * quantiles
    means, ratios = interpolate_track(t + leads, track @ axes.T), interpolate_track(t + leads, ratios)

    z = np.random.default_rng(0).normal(size=(count, len(scene.plane))).clip(-2, 2) @ scene.plane @ axes.T
    sideways_stds = SIDEWAYS_FRACTION * (free_stds * np.sqrt(between / (1 - between)))[:, None] * ratios
    straight = ((1 - t) * track[0] + t * track[-1]) @ axes.T
    offsets = means + sideways_stds * (z - z.mean(axis=0)) - straight[:, None]
    return np.concatenate([offsets, free_stds[:, None] * ratios, ratios], axis=-1)
