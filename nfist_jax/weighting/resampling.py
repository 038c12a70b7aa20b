"""Sequential Monte Carlo: the proposal's paths, which may be resampled after each chunk of steps.

Let l be a path's rough log-weight so far, with potentials added that keep the laws at the start and at the present.
Systematic resampling then gives the path a number of offspring in proportion to

    exp(clip(power (l - median l))).

The final weights are divided by these expected numbers, so a rough l costs variance only.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import fold_in, map_rows, numpy_if_eager, scan, while_loop
from nfist_jax.base.linalg import namespace
from nfist_jax.objective.actions import PerPath
from nfist_jax.objective.features import potential_features, standardised
from nfist_jax.objective.potentials import centred_on_survivors, fit_potentials, normalise_log_weights
from nfist_jax.objective.process import Process
from nfist_jax.objective.simulator import CHUNK_STEPS, PathChunk, TimeSteps, simulate
from nfist_jax.objective.task_side import Agents, control_curvature, first_variation
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task
from nfist_jax.weighting.proposal import EulerMaruyama, quasi_random_normals

# The features in each of the two potentials. These are fitted again after every chunk, and only guide the resampling,
# so they have fewer than the final ones.
RESAMPLING_BASIS_SIZE = 40
# Resampling tempers the weights by this power, and clips their logs at so many nats. Harsher weights would leave no
# path at some starts or ends, and much gentler ones would select nothing.
RESAMPLING_POWER, RESAMPLING_CLIP = 1 / 3, 0.5


class ResampledPaths(NamedTuple):
    """Whole `paths`, with the log of how much resampling multiplied each, and the row that each one started from."""

    paths: Agents
    log_multiplicities: PerPath
    ancestors: Array


class _SMCState(NamedTuple):
    """The particles after a chunk. `parents` are the rows that they continue, and `is_due` asks for resampling."""

    points: Points
    rough_logs: PerPath
    log_multiplicities: PerPath
    ancestors: Array
    parents: Array
    is_due: Any


@compiled
def _rough_log_weights(task: Task, solids: KeepOut | None, chunk_paths: PathChunk) -> tuple[PerPath, PerPath]:
    """Return minus each path's action in a chunk over the temperature, and whether it stays outside the solids."""

    def at_step(row: PathChunk) -> tuple[PerPath, Array]:
        step, agents, noise_increments = row
        stride = -(-len(agents.points) // 8)
        crowd = jax.tree.map(lambda leaf: leaf[::stride], agents) if task.is_coupled() else None
        costs, gradients = jax.vmap(first_variation(task, step.t, crowd, agents.points.mean(axis=0)))(agents)
        is_clear = jnp.ones(len(costs), bool) if solids is None else solids.room(agents.points) > 0
        return (costs - costs.mean()) * step.dt + jnp.sum(gradients.drifts * noise_increments, axis=1), is_clear

    actions, is_clear = jax.lax.map(at_step, chunk_paths)
    return -actions.sum(axis=0) / (2 * task.gamma * control_curvature(task)), is_clear.all(axis=0)


def _resampling_weights(
    task: Task, process: Process, starts: Points, points: Points, phase: Scalar, logs: PerPath, survivals: PerPath
) -> PerPath:
    """Return tempered weights for paths that have gone from `starts` to `points`, which keep the laws of both."""
    xp = namespace(starts)
    ends = xp.stack([starts, points])[:, None], xp.stack([0 * phase, phase])
    blocks = map_rows(lambda end: potential_features(task, process, end[0], end[1], RESAMPLING_BASIS_SIZE), ends)
    features = centred_on_survivors(standardised(xp.concatenate(list(blocks), axis=1)), survivals)
    logs = fit_potentials(logs, survivals, features, None, None).log_weights
    tempered = xp.clip(RESAMPLING_POWER * (logs - xp.median(logs)), -RESAMPLING_CLIP, RESAMPLING_CLIP)
    return normalise_log_weights(tempered, survivals)[0].astype(starts.dtype)


@quickly_compiled
def _systematic_parents(weights: PerPath, key: PRNGKeyArray) -> Array:
    """Return the rows that systematic resampling picks."""
    count = len(weights)
    cumulative = jnp.cumsum(weights)
    levels = (jnp.arange(count) + jax.random.uniform(key)) / count * cumulative[-1]
    return jnp.searchsorted(cumulative, levels).clip(max=count - 1)


def _trace_ancestry(history: tuple[Agents, Array], rows: Array) -> Agents:
    """Return the whole paths of the last particles, from each chunk's agents and their parents in the chunk before."""

    def step_back(rows: Array, chunk: tuple[Agents, Array]) -> tuple[Array, Agents]:
        agents, parents = chunk
        return parents[rows], jax.tree.map(lambda leaf: leaf[:, rows], agents)

    reversed_chunks = scan(step_back, rows, jax.tree.map(lambda leaf: leaf[::-1], history))[1]
    return jax.tree.map(lambda leaf: leaf[::-1].reshape(-1, *leaf.shape[2:]), reversed_chunks)


def propose_paths(
    task: Task, process: Process, solids: KeepOut | None, x: Points, steps: TimeSteps, key: PRNGKeyArray, resamples: Any
) -> ResampledPaths:
    """Return paths of the flow's SDE from `x`. They are resampled if `resamples`, which may be traced, is true."""
    xp = namespace(x)
    rows = xp.arange(len(x), dtype=np.int32)
    motion = EulerMaruyama(process, quasi_random_normals(key, steps, len(x), x.shape[1] // task.order))

    def advance_chunk(state: _SMCState, chunk: TimeSteps) -> tuple[_SMCState, tuple[Agents, Array]]:
        points, _, chunk_paths = simulate(motion, state.points, chunk, key, lambda _, paths: (None, paths))

        def resample(state: _SMCState) -> _SMCState:
            chunk_logs, is_clear = numpy_if_eager(_rough_log_weights(task, solids, chunk_paths))
            rough_logs = state.rough_logs + chunk_logs
            logs, survivals = rough_logs - state.log_multiplicities, is_clear.astype(x.dtype)
            starts = x[state.ancestors]
            weights = _resampling_weights(task, process, starts, state.points, chunk.after[-1], logs, survivals)
            parents = numpy_if_eager(_systematic_parents(weights, fold_in(key, -1 - chunk.number[0])))
            log_multiplicities = state.log_multiplicities + xp.log(len(x) * weights + 1e-30)
            state = _SMCState(state.points, rough_logs, log_multiplicities, state.ancestors, rows, None)
            return jax.tree.map(lambda leaf: xp.asarray(leaf)[parents], state)._replace(is_due=xp.asarray(False))

        is_due = resamples & (chunk.after[-1] < 1)
        advanced = state._replace(points=numpy_if_eager(points), parents=rows, is_due=is_due)
        # This runs at most once. Unlike a `cond`, it is skipped under `vmap` when no task of the batch resamples.
        return while_loop(lambda state: state.is_due, resample, advanced), (chunk_paths.agents, state.parents)

    zeros = xp.zeros(len(x), x.dtype)
    chunks = TimeSteps(*(leaf.reshape(-1, CHUNK_STEPS) for leaf in steps))
    last, history = scan(advance_chunk, _SMCState(x, zeros, zeros, rows, rows, xp.asarray(False)), chunks)
    return ResampledPaths(_trace_ancestry(history, rows), last.log_multiplicities, last.ancestors)
