"""The paths that are to be weighed: the flow's own SDE, resampled on the way if asked."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import fold_in, map_rows, numpy_if_eager, scan, while_loop
from nfist_jax.base.linalg import namespace
from nfist_jax.objective.actions import Each
from nfist_jax.objective.potentials import among_survivors, features_of, fitted, standardised, tilted
from nfist_jax.objective.process import Process
from nfist_jax.objective.simulator import CHUNK, Steps, Stretch, simulate
from nfist_jax.objective.task_side import Agents, control_curvature, first_variation
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

# The features of each end of the way so far, by which paths are compared before they are resampled.
FEATURES = 40
# Each round heeds this power of the weights, within so many nats. A harsher one leaves no path at some starts or ends.
POWER, MOST_FAVOUR = 1 / 3, 0.5
PRIMES = (2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


class Euler(NamedTuple):
    """Steps with Gaussian kicks, whose density is known."""

    process: Process
    normals: Float[Array, "steps n d"]

    def __call__(self, y: Points, step: Steps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        agents, dynamics = self.process.agents_at(y, step.before), self.process.dynamics
        kick = dynamics.noise_increment(step.dt, dynamics.as_drift(self.normals[step.number]))
        return agents._replace(drifts=dynamics.mean_drift(step.dt, agents.drifts)), kick


@compiled
def _normals(key: PRNGKeyArray, steps: Steps, count: int, dim: int) -> Float[Array, "steps n d"]:
    """Each path's are independent. But their slowest waves, which decide where it goes, are spread evenly."""
    (key, shift_key), waves = jax.random.split(key), min(len(PRIMES) // dim, 6)
    normals = jax.random.normal(key, (len(steps.dt), count * dim))
    angles = np.pi * (steps.before + steps.after)[:, None] / 2 * np.arange(waves)
    basis = jnp.cos(angles) * jnp.sqrt((steps.after - steps.before)[:, None] * np.minimum(np.arange(waves) + 1, 2))
    basis = 1.5 * basis - basis @ (basis.T @ basis) / 2
    # A Kronecker sequence, in integers that wrap round.
    strides = (np.sqrt(PRIMES[: waves * dim]) % 1 * 2**32).astype(np.uint32).reshape(waves, 1, dim)
    levels = jnp.arange(count, dtype=np.uint32)[:, None] * strides + jax.random.bits(
        shift_key, strides.shape, np.uint32
    )
    even = ndtri(((levels >> 9).astype(float) + 0.5) / 2**23).reshape(waves, count * dim)
    return (normals + basis @ (even - basis.T @ normals)).reshape(-1, count, dim)


class Proposal(NamedTuple):
    """`favours` are the logs of how much resampling has multiplied each path. Paths of one `family` share a start."""

    paths: Agents
    favours: Each
    families: Array


class _Front(NamedTuple):
    """Where the paths have got to. `parents` are the rows that they continue, and `logs` are rough."""

    y: Points
    logs: Each
    survivals: Each
    favours: Each
    families: Array
    parents: Array
    is_due: Any


@compiled
def _rough_logs(task: Task, solids: KeepOut | None, stretch: Stretch) -> tuple[Each, Each]:
    """A stretch's actions over the temperature, for agents who ignore each other; and whether it touches no solid."""

    def at_step(row: Stretch) -> tuple[Each, Array]:
        step, agents, kicks = row
        crowd = jax.tree.map(lambda leaf: leaf[:: -(-len(leaf) // 8)], agents) if task.is_coupled() else None
        costs, gradients = jax.vmap(first_variation(task, step.t, crowd, agents.points.mean(axis=0)))(agents)
        is_clear = jnp.ones(len(costs), bool) if solids is None else solids.room(agents.points) > 0
        return (costs - costs.mean()) * step.dt + jnp.sum(gradients.drifts * kicks, axis=1), is_clear

    actions, is_clear = jax.lax.map(at_step, stretch)
    return -actions.sum(axis=0) / (2 * task.gamma * control_curvature(task)), is_clear.all(axis=0)


@quickly_compiled
def _systematic(weights: Each, key: PRNGKeyArray) -> Array:
    edges, count = jnp.cumsum(weights), len(weights)
    return jnp.searchsorted(edges, (jnp.arange(count) + jax.random.uniform(key)) / count * edges[-1]).clip(
        max=count - 1
    )


def proposal_of(
    task: Task, process: Process, solids: KeepOut | None, x: Points, steps: Steps, key: PRNGKeyArray, resamples: Any
) -> Proposal:
    """Resampling goes by weights that keep the law at the start and at the present, as `gap` does at the ends."""
    xp = namespace(x)
    rows = xp.arange(len(x), dtype=np.int32)
    motion = Euler(process, _normals(key, steps, len(x), x.shape[1] // task.order))

    def through(front: _Front, chunk: Steps) -> tuple[_Front, tuple[Agents, Array]]:
        y, _, stretch = simulate(motion, front.y, chunk, key, lambda _, stretch: (None, stretch))

        def resampled(front: _Front) -> _Front:
            logs, survivals = numpy_if_eager(_rough_logs(task, solids, stretch))
            logs, survivals = front.logs + logs, survivals.astype(x.dtype)
            ends = xp.stack([x[front.families], front.y])[:, None], xp.stack([0 * chunk.after[-1], chunk.after[-1]])
            blocks = map_rows(lambda end: features_of(task, process, end[0], end[1], FEATURES), ends)
            features = among_survivors(standardised(xp.concatenate(list(blocks), axis=1)), survivals)
            fit = fitted(logs - front.favours, survivals, features, None, None)
            gentle = xp.clip(POWER * (fit.logs - xp.median(fit.logs)), -MOST_FAVOUR, MOST_FAVOUR)
            weights = tilted(gentle, survivals)[0].astype(x.dtype)
            parents = numpy_if_eager(_systematic(weights, fold_in(key, -1 - chunk.number[0])))
            favours = front.favours + xp.log(len(x) * weights + 1e-30)
            front = _Front(front.y, logs, survivals, favours, front.families, rows, None)
            return jax.tree.map(lambda leaf: xp.asarray(leaf)[parents], front)._replace(is_due=xp.asarray(False))

        is_due = resamples & (chunk.after[-1] < 1)
        later = while_loop(
            lambda front: front.is_due, resampled, front._replace(y=numpy_if_eager(y), parents=rows, is_due=is_due)
        )
        return later, (stretch.agents, front.parents)

    def back(line: Array, row: tuple[Agents, Array]) -> tuple[Array, Agents]:
        return row[1][line], jax.tree.map(lambda leaf: leaf[:, line], row[0])

    zeros, chunks = xp.zeros(len(x), x.dtype), Steps(*(leaf.reshape(-1, CHUNK) for leaf in steps))
    front, history = scan(through, _Front(x, zeros, zeros, zeros, rows, rows, xp.asarray(False)), chunks)
    paths = scan(back, rows, jax.tree.map(lambda leaf: leaf[::-1], history))[1]
    return Proposal(
        jax.tree.map(lambda leaf: leaf[::-1].reshape(-1, *leaf.shape[2:]), paths), front.favours, front.families
    )
