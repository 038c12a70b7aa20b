"""Streams between two mixtures under a drift: which pieces are paired, and the path that each pair takes.

The plan between the pieces takes its costs from the drift's linearisation along their uncontrolled paths. Each pair's
laws p over time are then a fixed point of B, which gives the bridge under the drift's linearisation along p:

    p <- p + LINEARISATION_RELAXATION (B(p) - p).
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import FEW_ROUNDS, INTERVALS
from nfist_jax.pairing.block_mixtures import BlockMixture
from nfist_jax.pairing.linearised import (
    BatchedDrift,
    Propagator,
    batched_matvec,
    bridges_about,
    corotating_frames,
    couple_gaussians,
    index_fields,
    propagate_uncontrolled,
)
from nfist_jax.pairing.pieces import cut_components, cutting_axes
from nfist_jax.pairing.plans import TEMPERATURE_FACTOR, sinkhorn, sparsify_plan
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.curves import MOST_CURVE_INTERVALS, Curves
from nfist_jax.streams.splines import node_times

# A leg's intervals are doubled until the drift turns a path by at most this many radians in each. With much more, a
# spline could not follow the path. With less, there would only be more nodes to pay for.
MOST_ANGLE_PER_INTERVAL = 0.2
# Each round moves this fraction of the way to the new bridges. Whole steps can oscillate under a curved drift.
LINEARISATION_RELAXATION = 0.7


class DriftLeg(NamedTuple):
    """A leg with a drift. `drift(weights, times, points)` is told the weights of the Gaussians behind the points."""

    drift: Callable[..., np.ndarray]
    start: BlockMixture
    end: BlockMixture
    gamma: float
    horizon: float

    def drift_for(self, weights: np.ndarray) -> BatchedDrift:
        return functools.partial(self.drift, weights)


def _dense_gaussians(mixture: BlockMixture) -> Gaussians:
    """Return the components of a mixture with one dense block, as means `(k, d)` and covariances `(k, d, d)`."""
    return index_fields(mixture.blocks[0], np.s_[:, 0])


def _entropic_plan(leg: DriftLeg, motion: Propagator) -> np.ndarray:
    """Return the plan between the ends' components, given the uncontrolled `motion` of each of the start's."""
    by_row = index_fields(motion, np.s_[:, None])
    costs = couple_gaussians(by_row, leg.start.blocks[0], _dense_gaussians(leg.end), leg.gamma)[1]
    return sinkhorn(costs, leg.start.weights, leg.end.weights, TEMPERATURE_FACTOR * 2 * leg.gamma, rounds=100)


def _largest_step_angle(leg: DriftLeg, means: np.ndarray, steps: Propagator) -> float:
    """Return the most that a step rotates or stretches the Gaussians, or turns the paths of their `means`."""
    moves, weights = np.diff(means, axis=0), leg.start.weights
    stretches = np.abs(np.linalg.eigvals(steps.matrix) - 1).max(axis=-1) @ weights
    squared_turns = np.sum(np.diff(moves, axis=0) ** 2, axis=-1) @ weights
    # A turn does not matter in a step that is far shorter than the Gaussians are wide.
    variances = np.trace(_dense_gaussians(leg.start).covs, axis1=1, axis2=2)
    squared_length = np.sum(moves**2, axis=-1).mean() + 0.01 * variances @ weights
    return max(stretches.max(), np.sqrt(squared_turns.max() / squared_length))


def cut_under_drift(leg: DriftLeg, budget: int) -> tuple[DriftLeg, int]:
    """Cut each wide component by where its points go. Also return the number of intervals that the curves need."""
    starts, ends, fewest_intervals = _dense_gaussians(leg.start), _dense_gaussians(leg.end), INTERVALS // 2
    times = np.linspace(0, leg.horizon, fewest_intervals + 1)
    laws, steps, motion = propagate_uncontrolled(leg.drift_for(leg.start.weights), times, starts, leg.gamma)
    plan = _entropic_plan(leg, motion)

    # The gradients of each pair's logit, in the position of its end and in that of its start.
    pair_covs = (laws.covs[-1][:, None] + ends.covs) / 2 + leg.gamma * motion.gramian[:, None]
    end_gradients = batched_matvec(np.linalg.inv(pair_covs), ends.means - laws.means[-1][:, None])
    start_gradients = batched_matvec(motion.matrix.mT[:, None], end_gradients)
    start = cut_components(leg.start, list(map(cutting_axes, start_gradients, plan, starts.covs)), budget)
    end = cut_components(leg.end, list(map(cutting_axes, end_gradients.swapaxes(0, 1), plan.T, ends.covs)), budget)

    doublings = np.ceil(np.log2(max(_largest_step_angle(leg, laws.means, steps) / MOST_ANGLE_PER_INTERVAL, 1)))
    return leg._replace(start=start, end=end), int(min(fewest_intervals * 2**doublings, MOST_CURVE_INTERVALS))


def pair_under_drift(leg: DriftLeg, intervals: int, most: int) -> tuple[np.ndarray, Curves]:
    """Return the weights and the curves of about `most` streams at most."""
    _, start, end, gamma, horizon = leg
    least_variances = (np.linalg.eigvalsh(mixture.blocks[0].covs).min() for mixture in (start, end))
    knots: Any = graded_knots(intervals, *(variance / (2 * gamma * horizon + 1e-300) for variance in least_variances))
    phases = node_times(knots)
    times = horizon * phases

    laws, _, motion = propagate_uncontrolled(leg.drift_for(start.weights), times, _dense_gaussians(start), gamma)
    plan = sparsify_plan(_entropic_plan(leg, motion), start.weights, end.weights, most)
    rows, columns = np.nonzero(plan)
    weights = plan[rows, columns]
    starts, ends = index_fields(_dense_gaussians(start), rows), index_fields(_dense_gaussians(end), columns)

    # The first guess is the uncontrolled path, shifted more and more towards the end.
    means = laws.means[:, rows]
    means += phases[:, None, None] * (ends.means - means[-1])
    laws = Gaussians(means, starts.covs + phases[:, None, None, None] * (ends.covs - starts.covs))
    for _ in range(FEW_ROUNDS):
        bridges = bridges_about(leg.drift_for(weights), times, laws, starts, ends, gamma)
        fields = zip(laws, bridges.laws, strict=True)
        laws = Gaussians(*(old + LINEARISATION_RELAXATION * (new - old) for old, new in fields))

    spline = scipy.interpolate.make_interp_spline(phases, corotating_frames(bridges), t=np.pad(knots, 3, "edge"))
    nodes = spline.c[:, :, None]
    return weights, Curves(nodes, knots, 0 * nodes[..., 1:])
