"""Simulating the learnt SDE, and warning if its paths leave the region of the data.

    dX = f(X, t) dt + sqrt(2 gamma) dW

Here f is the learnt drift. The steps are those of Heun's method.
"""

from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, on_device, on_host
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import DRAWS, FEW_DRAWS, LARGE_FRACTION, TIME_NODES
from nfist_jax.base.warning import warn
from nfist_jax.objective.simulator import PathChunk, TimeSteps, simulate
from nfist_jax.objective.task_side import Agents
from nfist_jax.objective.uncontrolled import heun_drifts
from nfist_jax.problems.task import Task
from nfist_jax.streams.flow import Streams

# A point has left the data if it is this many of their stds from the nearest one, beyond how far they lie from each
# other. Much less would flag the population's own tails, and a few stds would pass over untested regions.
MOST_DISTANCE_FROM_DATA = 1.0


class ForecastMotion(NamedTuple):
    """The simulator's `Motion` under the task's own drift, without any control."""

    task: Task

    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        noise_increments = self.task._dynamics().noise_increment(step.dt, jax.random.normal(key, y.shape))
        drift_before, drift_after = heun_drifts(self.task, y, step.t, step.dt, noise_increments)
        unused_log_density = y[:, 0]
        return Agents(y, unused_log_density, (drift_before + drift_after) / 2), noise_increments


def _watched_rows(count: int) -> slice:
    """Return at most `FEW_DRAWS` evenly spaced rows out of `count`. Only their paths are compared with the data."""
    stride = -(-count // FEW_DRAWS)
    return slice(None, None, stride)


@host_driven
def simulate_forecast(
    task: Task, key: PRNGKeyArray, x: Points, start: Scalar, end: Scalar, step_count: int
) -> tuple[Points, Float[Array, "times watched d"]]:
    """Simulate from `start` to `end`, which are counted from the first snapshot.

    Return where the points end, and the positions of some of them at some times on the way.
    """
    start, end = numpy_if_eager((start, end))
    indices = np.arange(step_count)
    dt = (end - start) / step_count + namespace(start).zeros(step_count, start.dtype)
    # This motion reads neither a step's leg nor its phases, which are the last three fields.
    steps = TimeSteps(indices, start + indices.astype(start.dtype) * dt, dt, 0 * indices, dt, dt)

    def observe(_: None, chunk: PathChunk) -> tuple[None, Points]:
        return None, numpy_if_eager(chunk.agents.points)[-1:, _watched_rows(len(x))]

    ends, _, watched_paths = simulate(ForecastMotion(task), x, steps, key, observe)
    return on_device(ends), watched_paths


def _draws_over_all_times(streams: Streams) -> np.ndarray:
    """Return draws of the population, at the snapshots and between them."""
    streams = on_host(streams)
    rng = np.random.default_rng(0)
    leg_draws = []
    for log_weights, frames in zip(streams.log_weights, streams.blocks[0].nodes[:, :, :, 0], strict=True):
        weights = np.exp(as_float64(log_weights))
        node_indices = rng.integers(len(frames), size=DRAWS)
        stream_indices = rng.choice(len(weights), DRAWS, p=weights / weights.sum())
        means = frames[node_indices, stream_indices, :, 0]
        factors = frames[node_indices, stream_indices, :, 1:]
        leg_draws.append(means + np.einsum("nij,nj->ni", factors, rng.normal(size=means.shape)))
    return streams.origin + np.vstack(leg_draws)


def _fraction_outside(data: np.ndarray, paths: np.ndarray) -> float:
    """Return the largest fraction of the paths `(times, n, d)` that is far from all the data at one time."""
    data = np.unique(as_float64(data), axis=0)
    stds = data.std(axis=0) + 1e-6 * data.std(axis=0).max()
    tree = scipy.spatial.KDTree(data / stds)
    # The nearest point to one of the data is itself, so the second nearest gives their spacing.
    two_nearest, _ = tree.query(data[:: 1 + len(data) // FEW_DRAWS] / stds, 2)
    spacing = np.quantile(two_nearest[:, 1], 0.95)

    time_stride = max(1, len(paths) // TIME_NODES)
    paths = as_float64(paths)[::-time_stride]  # Counting backwards keeps the last time.
    distances, _ = tree.query(np.nan_to_num(paths / stds, nan=1e30).clip(-1e30, 1e30))
    return float(np.mean(distances > spacing + MOST_DISTANCE_FROM_DATA, axis=1).max())


def warn_of_extrapolation(streams: Streams, watched_paths: np.ndarray, ends: np.ndarray) -> None:
    """Warn if a forecast blew up, or if much of it leaves the region that the snapshots' `streams` pass through."""
    blown_up = int(np.sum(~np.isfinite(ends).all(axis=1)))
    if blown_up:
        warn(f"{blown_up} of the {len(ends)} points blew up, and are NaN or infinite")
        return
    paths = np.concatenate([watched_paths, ends[None, _watched_rows(len(ends))]])
    fraction = _fraction_outside(_draws_over_all_times(streams), paths)
    if fraction > LARGE_FRACTION:
        warn(f"{fraction:.0%} of the forecast leaves the region of the data, where nothing has tested the learnt drift")
