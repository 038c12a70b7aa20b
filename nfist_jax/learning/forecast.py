"""Carrying points by the learnt SDE, and telling whether they leave the region of the data."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar, as_float64, on_device, on_host
from nfist_jax.base.control_flow import host_driven, numpy_if_eager
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import DRAWS, FEW_DRAWS, TIME_NODES
from nfist_jax.objective.idle import heun_drifts
from nfist_jax.objective.simulator import Steps, Stretch, simulate
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task

# A point has left the data if it is this many of their stds from the nearest, beyond how far they lie from each other.
MOST_DISTANCE = 1.0


class Unsteered(NamedTuple):
    """The task's own drift, by Heun's steps."""

    task: Task

    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        kicks = self.task._dynamics().noise_increment(step.dt, jax.random.normal(key, y.shape))
        first, last = heun_drifts(self.task, y, step.t, step.dt, kicks)
        return Agents(y, y[:, 0], (first + last) / 2), kicks


@host_driven
def carried(task: Task, key: PRNGKeyArray, x: Points, start: Scalar, end: Scalar, count: int) -> tuple[Points, Any]:
    """In so many steps, between two of the task's own times. It also gives some of the points on their way."""
    (start, end), numbers = numpy_if_eager((start, end)), np.arange(count)
    dt = (end - start) / count + namespace(start).zeros(count, start.dtype)
    steps = Steps(numbers, start + numbers.astype(start.dtype) * dt, dt, 0 * numbers, dt, dt)

    def observe(_: None, stretch: Stretch) -> tuple[None, Points]:
        return None, numpy_if_eager(stretch.agents.points)[-1:, :: -(-len(x) // FEW_DRAWS)]

    ends, _, seen = simulate(Unsteered(task), x, steps, key, observe)
    return on_device(ends), seen


def region_of(streams: Any) -> np.ndarray:
    """Draws of the population, at the snapshots and between them."""
    streams, random, legs = on_host(streams), np.random.default_rng(0), []
    for log_weights, nodes in zip(streams.log_weights, streams.blocks[0].nodes[:, :, :, 0], strict=True):
        weights = np.exp(as_float64(log_weights))
        times, owners = (
            random.integers(len(nodes), size=DRAWS),
            random.choice(len(weights), DRAWS, p=weights / weights.sum()),
        )
        means, factors = nodes[times, owners, :, 0], nodes[times, owners, :, 1:]
        legs.append(means + np.einsum("nij,nj->ni", factors, random.normal(size=means.shape)))
    return streams.origin + np.vstack(legs)


def share_outside(data: np.ndarray, paths: np.ndarray) -> float:
    """Of the paths `(times, n, d)`: the most that are far from all the data at one time."""
    data = np.unique(as_float64(data), axis=0)
    scale = data.std(axis=0) + 1e-6 * data.std(axis=0).max()
    tree, paths = scipy.spatial.KDTree(data / scale), as_float64(paths)[:: -max(1, len(paths) // TIME_NODES)]
    usual = np.quantile(tree.query(data[:: 1 + len(data) // FEW_DRAWS] / scale, 2)[0][:, 1], 0.95)
    distances = tree.query(np.nan_to_num(paths / scale, nan=1e30).clip(-1e30, 1e30))[0]
    return float(np.mean(distances > usual + MOST_DISTANCE, axis=1).max())
