"""Streams between two mixtures under a drift: which pieces are paired, and the way that each pair takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import INTERVALS
from nfist_jax.pairing.linearised import Drift, Propagator, applied, coupled, frames_of, steered, taken, unsteered
from nfist_jax.pairing.mixtures import COOLING, Side, cut, partings_along
from nfist_jax.pairing.plans import sinkhorn, sparse
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.curves import MOST_INTERVALS, Curves, node_times

# A leg has at least and at most so many intervals. Between those, the drift turns a path by this angle in each.
MOST_TURN = 0.2
# Each turn fits the drift along the bridges, and moves them this share of the way to those under that fit.
TURNS, RELAXATION = 5, 0.7


class Crossing(NamedTuple):
    """A leg. `drift(weights, times, points)` is told the weights of the Gaussians that the points are drawn from."""

    drift: Callable[..., np.ndarray]
    start: Side
    end: Side
    gamma: float
    horizon: float

    def drift_for(self, weights: np.ndarray) -> Drift:
        return functools.partial(self.drift, weights)


def _normals(side: Side) -> Normals:
    return taken(side.blocks[0], np.s_[:, 0])


def _plan(leg: Crossing, whole: Propagator) -> np.ndarray:
    costs = coupled(taken(whole, np.s_[:, None]), leg.start.blocks[0], _normals(leg.end), leg.gamma)[1]
    return sinkhorn(costs, leg.start.weights, leg.end.weights, COOLING * 2 * leg.gamma, rounds=100)


def _turning(leg: Crossing, means: np.ndarray, steps: Propagator) -> float:
    """The most that a step turns or stretches the Gaussians, or bends the paths of their means."""
    moves, weights = np.diff(means, axis=0), leg.start.weights
    stretches = np.abs(np.linalg.eigvals(steps.gain) - 1).max(axis=-1) @ weights
    bends = np.sum(np.diff(moves, axis=0) ** 2, axis=-1) @ weights
    # A bend does not matter in a step that is far shorter than the Gaussians are wide.
    lengths = np.sum(moves**2, axis=-1).mean() + 0.01 * np.trace(_normals(leg.start).covs, 0, 1, 2) @ weights
    return max(stretches.max(), np.sqrt(bends.max() / lengths))


def in_pieces_under(leg: Crossing, budget: int) -> tuple[Crossing, int]:
    """With each wide component cut by where its parts go; and the intervals that its curves need."""
    early, late, times = _normals(leg.start), _normals(leg.end), np.linspace(0, leg.horizon, INTERVALS // 2 + 1)
    laws, steps, whole = unsteered(leg.drift_for(leg.start.weights), times, early, leg.gamma)
    plan, blur = _plan(leg, whole), (laws.covs[-1][:, None] + late.covs) / 2 + leg.gamma * whole.gramian[:, None]
    # The gradient of each pair's log-odds, in the place of its end and in that of its start.
    at_end = applied(np.linalg.inv(blur), late.means - laws.means[-1][:, None])
    at_start = applied(whole.gain.mT[:, None], at_end)
    start = cut(leg.start, list(map(partings_along, at_start, plan, early.covs)), budget)
    end = cut(leg.end, list(map(partings_along, at_end.swapaxes(0, 1), plan.T, late.covs)), budget)
    doublings = np.ceil(np.log2(max(_turning(leg, laws.means, steps) / MOST_TURN, 1)))
    return leg._replace(start=start, end=end), int(min((INTERVALS // 2) * 2**doublings, MOST_INTERVALS))


def paired_under(leg: Crossing, intervals: int, most: int) -> tuple[np.ndarray, Curves]:
    """About `most` streams at most, with their weights."""
    _, start, end, gamma, horizon = leg
    thinnest = (np.linalg.eigvalsh(side.blocks[0].covs).min() for side in (start, end))
    knots: Any = graded_knots(intervals, *(variance / (2 * gamma * horizon + 1e-300) for variance in thinnest))
    shares = node_times(knots)
    laws, _, whole = unsteered(leg.drift_for(start.weights), horizon * shares, _normals(start), gamma)
    plan = sparse(_plan(leg, whole), start.weights, end.weights, most)
    rows, columns = np.nonzero(plan)
    early, late, means = taken(_normals(start), rows), taken(_normals(end), columns), laws.means[:, rows]
    # The first guess is the unsteered path, bent towards the end.
    means += shares[:, None, None] * (late.means - means[-1])
    laws = Normals(means, early.covs + shares[:, None, None, None] * (late.covs - early.covs))
    for _ in range(TURNS):
        found = steered(leg.drift_for(plan[rows, columns]), horizon * shares, laws, early, late, gamma)
        laws = Normals(*(old + RELAXATION * (new - old) for old, new in zip(laws, found.laws, strict=True)))
    nodes = scipy.interpolate.make_interp_spline(shares, frames_of(found), t=np.pad(knots, 3, "edge")).c[:, :, None]
    return plan[rows, columns], Curves(nodes, knots, 0 * nodes[..., 1:])
