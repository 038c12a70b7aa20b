"""A first guess that needs no search, and so can be traced: streams that fan out to every side of the straight way."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import safe_log
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import knots_for
from nfist_jax.direct.blanks import looks_quadratic
from nfist_jax.direct.destinations import scouted
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.streaming import MOST_BENT_AXES, MOST_LONE_AXES, OnStreams, as_curves, attempt_on, with_nodes
from nfist_jax.measures import Gaussian, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.problems.task import Task
from nfist_jax.streams.bridges import Normals, optimal_bridges
from nfist_jax.streams.curves import node_times
from nfist_jax.streams.flow import Streams

STREAMS, MOST_STREAMS, INTERVALS, LAYER = 24, 96, 48, 0.05
# The outermost streams bow by this share of the trip.
REACH = 0.3


def refusal(task: Task) -> str | None:
    """Why there is no fan for this task, if there is none."""
    counts = [len(as_mixture(law).weights) for law in task.laws()]
    if getattr(task.barriers(), "solids", ()):
        return "the way among solids needs a search"
    if len(counts) > 2 or getattr(task, "masses", None) is not None or np.prod(counts) > MOST_STREAMS:
        return "its components must be paired by a search"
    most = MOST_BENT_AXES if np.prod(counts) > 1 else MOST_LONE_AXES
    return f"it has more than {most} dimensions" if task.initial.dim > most else None


def _components(law: Measure, origin: Any) -> tuple[Any, Normals]:
    mixture = as_mixture(law)
    covs = jax.vmap(Gaussian._covariance)(mixture._components())
    return mixture._shares(), Normals((mixture.means - origin)[:, None], covs[:, None])


def fan(task: Task, *, is_lone: bool = False) -> Streams:
    """Copies of each pair of components. A cloud counts as one Gaussian, and quadratic costs need no copies."""
    origin, dim, noise = task.initial._centre(), task.initial.dim, task.noise()
    size = 1 if is_lone or task.is_quadratic() or dim > MOST_BENT_AXES else STREAMS
    rows, start = _components(task.initial, origin)
    if task.target is None:
        places, _, curvatures = scouted(task, max(size // len(rows), 1))
        curvatures = curvatures[:, None, None, None]
        covs = jnp.tensordot(rows, start.covs, 1) / curvatures**2 + 2 * noise / curvatures * jnp.eye(dim)
        columns, end = jnp.full(len(places), 1 / len(places)), Normals((places - origin)[:, None], covs)
    else:
        columns, end = _components(task.target, origin)
    copies = max(size // (len(rows) * len(columns)), 1)
    row, column, copy = np.indices((len(rows), len(columns), copies)).reshape(3, -1)
    start, end = (Normals(*(leaf[index] for leaf in side)) for side, index in ((start, row), (end, column)))
    logits, bridges = safe_log(rows[row] * columns[column] / copies), optimal_bridges(start, end, noise)
    logits, blocks = jax.tree.map(lambda leaf: leaf[None], (logits, (bridges,)))
    knots = jnp.asarray(knots_for(INTERVALS, LAYER, LAYER), float)
    streams = as_curves(Streams(logits, blocks, None, jnp.array([0.0, 1.0]), noise, origin), knots)
    if len(row) == 1:
        return streams

    trips, random = (end.means - start.means)[:, 0], np.random.default_rng(0)
    ways = (
        jnp.stack([trips[:, 1], -trips[:, 0]], axis=1)
        if dim == 2
        else jnp.asarray(random.normal(size=trips.shape), float)
    )
    ways -= (
        trips
        * jnp.sum(ways * trips, axis=1, keepdims=True)
        / (jnp.sum(trips**2, axis=1, keepdims=True) + 1e-30)
        * (dim > 2)
    )
    sides = (2 * copy + 1) / copies - 1 if copies > 1 else random.uniform(-1, 1, len(row)) / 4
    reach = (dim > 1) * REACH * jnp.linalg.norm(trips, axis=1) + jnp.sqrt(
        jnp.trace(start.covs[:, 0], axis1=1, axis2=2) / dim
    )
    bows = (sides * reach / (jnp.linalg.norm(ways, axis=1) + 1e-30))[:, None] * ways
    nodes = streams.blocks[0].nodes[0]
    return with_nodes(
        streams, nodes.at[1:-1, :, 0, :, 0].add(jnp.sin(np.pi * node_times(knots))[1:-1, None, None] * bows)
    )


_lone = compiled(functools.partial(fan, is_lone=True))


class LoneStream(OnStreams):
    """For a game whose costs test as quadratic, in which a Gaussian stays one."""

    def suits(self, task: Task) -> bool:
        is_gaussian = all(isinstance(law, Gaussian) for law in task.laws())
        return task.is_selfish and is_gaussian and task.initial.dim <= MOST_LONE_AXES

    def guess(self, task: Task, hints: Hints) -> Attempt | None:
        return attempt_on(task, _lone(task), self) if looks_quadratic(task) else None
