"""What weighted paths must meet: their ends, and the mean field of the population that they form.

Each condition is on the `miss` of some features: their weighted mean over the paths, less their mean under a law. At a
given end it is zero. Elsewhere the law is the flow's, and a miss changes the mean field, and so the potential:

    coefficients + response @ miss = 0.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Points, Scalar
from nfist_jax.base.control_flow import fold_in, map_rows, numpy_if_eager, without_gradient
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.objective.actions import Each
from nfist_jax.objective.potentials import (
    PATHS_PER_FEATURE,
    Features,
    features_of,
    polynomials,
    seed_distances,
    standardised,
    tilted,
)
from nfist_jax.objective.process import Process, agents_at, particles_at
from nfist_jax.objective.task_side import Agents
from nfist_jax.problems.task import Task
from nfist_jax.weighting.ends import Ends
from nfist_jax.weighting.log_weights import LogWeights, Sample
from nfist_jax.weighting.mean_field import response
from nfist_jax.weighting.timetable import Timetable

# At most so many features of an end, and of the law at a station.
END_FEATURES, STATION_FEATURES = 160, 28
# Smooth cells that follow a crease.
PATCHES = 16


class Conditions(NamedTuple):
    """The paths' `features`, from their means under the laws: the start's, the end's, and then the stations'.

    `drawn` has those of each end's own draws. The `response` is in units of the temperature.
    """

    features: Features
    drawn: Float[Array, "2 n f"]
    response: Float[Array, "features features"]
    is_soft: Bool[Array, " features"]

    def potential_at_draws(self, side: int, coefficients: Array) -> Each:
        """Kept within its range on the paths, since the fit raises it far at a draw that no path is near."""
        block = slice(side * self.drawn.shape[-1], (side + 1) * self.drawn.shape[-1])
        on_paths = self.features[:, block] @ coefficients[block]
        return (self.drawn[side] @ coefficients[block]).clip(on_paths.min(), on_paths.max())


def _stride(count: int) -> int:
    """Between the points that may seed a cell. Were they more, a cell far out might hold draws, but no path."""
    return max(count // FEW_DRAWS, 64) | 1


def _patches(z: Points, count: int) -> Features:
    distances = seed_distances(z, count, _stride(len(z)))
    return tilted(-distances / (distances.min(axis=1).mean() + 1e-12))[0]


def _white(both: Features, masses: Each) -> Float[Array, "2 n f"]:
    """For the paths and then for a law's draws. They have mean zero among those, and are about orthonormal."""
    xp = namespace(both)
    both = xp.nan_to_num(standardised(both.astype(float)))
    spread = both.T @ both / len(both) + 1e-2 * xp.eye(both.shape[-1])
    both = (both @ linalg.inverse(linalg.cholesky(spread)).T).reshape(2, len(masses), -1)
    return (both - masses @ both[1]).astype(masses.dtype)


def _end_features(task: Task, process: Process, points: Array, phase: Scalar, masses: Each, *more: Each) -> Array:
    """Of the paths' ends and of a law's draws, which are the two rows of `points`.

    The drift jumps where the population parts, so functions of it follow the crease that the potential has there.
    """
    xp, (_, count, dim) = namespace(points), points.shape
    most = min(END_FEATURES, count // PATHS_PER_FEATURE)
    drifts = standardised(map_rows(lambda y: agents_at(process, y, phase).drifts, points).reshape(-1, dim))
    plain = features_of(task, process, points, phase, most, _stride(2 * count))
    creased = polynomials(drifts, most // 8), _patches(drifts, min(PATCHES, most // 4))
    return _white(xp.concatenate([plain, *creased, *(each[:, None] for each in more)], axis=1), masses)


def _station_features(agents: Agents) -> Array:
    """Of the paths at one station and of the flow's draws there, which are the two rows of `agents`."""
    xp, (_, count, dim) = namespace(agents.points), agents.points.shape
    z, most = standardised(agents.points.reshape(-1, dim)), min(STATION_FEATURES, count // (4 * PATHS_PER_FEATURE))
    columns = polynomials(z, max(most // 2, dim)), _patches(z, most // 2 + 1), agents.log_density.reshape(-1, 1)
    return _white(
        xp.concatenate([*columns, agents.drifts.reshape(-1, dim)], axis=1), xp.full(count, 1 / count, z.dtype)
    )


def _stations(task: Task, process: Process, table: Timetable, paths: Agents, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Their features and responses. A drift is the mean velocity from the station before to the next."""
    xp, phases, horizon = (
        namespace(paths.points),
        table.phases[table.stations],
        numpy_if_eager(process.dynamics.horizon),
    )
    count, rows = paths.points.shape[1], np.arange(len(phases))
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, rows[-1])
    spans, ours = horizon * (phases[after] - phases[before]), jax.tree.map(lambda leaf: leaf[table.stations], paths)
    laws = map_rows(lambda phase: particles_at(process, key, count + count % 2, phase), phases)
    laws = jax.tree.map(lambda leaf: leaf[:, :count], laws)
    velocities, means = (ours.points[after] - ours.points[before]) / spans[:, None, None], laws.points.mean(axis=1)
    usual = (means[after] - means[before]) / spans[:, None]
    laws = laws._replace(drifts=(velocities - velocities.mean(axis=1, keepdims=True))[:, ::-1] + usual[:, None])

    def at(row: tuple[Agents, Agents, Scalar, Scalar]) -> tuple[Array, Array]:
        features = _station_features(jax.tree.map(lambda *both: xp.stack(both), *row[:2]))
        return features[0], row[3] / 2 * numpy_if_eager(response(task, row[2], row[1], features[1], key))

    return map_rows(at, (ours._replace(drifts=velocities), laws, horizon * phases, spans))


def _block_diagonal(blocks: list[Array]) -> Array:
    xp, edges = namespace(blocks[0]), np.cumsum([0, *map(len, blocks)])
    margins = zip(edges[:-1], edges[-1] - edges[1:], strict=True)
    return xp.concatenate([xp.pad(block, [(0, 0), margin]) for block, margin in zip(blocks, margins, strict=True)])


def conditions_for(
    task: Task, process: Process, table: Timetable, ends: Ends, sample: Sample, found: LogWeights, key: PRNGKeyArray
) -> Conditions:
    xp, sides = namespace(ends.points), np.array([0, -1])
    rows = [xp.stack([sample.paths.points[sides], ends.points], axis=1), table.phases[sides], ends.masses]
    if ends.free is not None:
        costs = xp.concatenate([found.terminal, ends.free.costs])
        rows.append(xp.stack([0 * costs, costs]))
    both = without_gradient(map_rows(lambda row: _end_features(task, process, *row), rows))
    size = both.shape[-1]
    features, responses = list(both[:, 0]), [xp.zeros((size, size))] * 2
    if ends.free is not None:
        responses[1] = numpy_if_eager(
            response(task._only("terminal"), None, ends.free.draws, both[1, 1], fold_in(key, 0))
        )
    if sample.laws is not None:
        on_the_way = _stations(task, process, table, sample.paths, fold_in(key, 1))
        features, responses = [*features, *on_the_way[0]], [*responses, *on_the_way[1]]
    scaled = _block_diagonal(responses) / found.temperature
    is_soft = xp.arange(len(scaled)) >= size * len(task.hard_laws())
    return without_gradient(Conditions(xp.concatenate(features, axis=1), both[:, 1], scaled, is_soft))
