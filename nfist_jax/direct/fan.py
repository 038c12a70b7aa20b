"""A first guess that needs no search, and so can be traced: streams that fan out to every side of the straight way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import safe_log
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES, INTERVALS, LAYER, LONE_AXES, THIN_LAYER
from nfist_jax.direct.bridging import has_closed_form
from nfist_jax.direct.destinations import curvatures_at, settled
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.momentum import following_twins, twin_of
from nfist_jax.direct.probing import looks_quadratic
from nfist_jax.direct.streaming import as_curves, attempt_on, with_nodes
from nfist_jax.measures import Gaussian, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.problems.task import Task
from nfist_jax.routes.hollows import scattered
from nfist_jax.routes.survey import survey_of
from nfist_jax.streams.bridges import Normals, optimal_bridges
from nfist_jax.streams.flow import Streams

# The outermost streams bow by this share of the trip.
REACH = 0.3
# A free end is scouted from up to this many of the population's spreads away.
SCOUTED = 60.0


def refusal(task: Task) -> str | None:
    """Why there is no fan for this task, if there is none."""
    counts = [len(as_mixture(law).weights) for law in task.laws()]
    if task._walls():
        return "the way among solids needs a search"
    if len(counts) > 2 or getattr(task, "masses", None) is not None or np.prod(counts) > 4 * COMPONENTS:
        return "its components must be paired by a search"
    most = DENSE_AXES if np.prod(counts) > 1 else LONE_AXES
    return f"it has more than {most} dimensions" if task.initial.dim > most else None


def _components(law: Measure, origin: Any) -> tuple[Any, Normals]:
    mixture = as_mixture(law)
    return mixture.normalised_weights(), Normals((mixture.means - origin)[:, None], mixture.covs[:, None])


def _scouted_ends(task: Task, shares: Any, start: Normals, count: int, origin: Any) -> tuple[Any, Normals]:
    """For a free end: equal Gaussians where scouts come to rest, as narrow as the terminal cost would make them."""
    survey, wells, eye = survey_of(task), task._wells_law(), jnp.eye(len(origin))
    x = origin + survey.spread * jnp.asarray(scattered(count, len(origin), SCOUTED), float)
    places = settled(survey, x if wells is None else jnp.resize(as_mixture(wells).means, x.shape), origin, 1)
    curvatures = curvatures_at(survey, places)[:, None, None, None]
    covs = jnp.tensordot(shares, start.covs, 1) / curvatures**2 + 2 * task.noise() / curvatures * eye
    return jnp.full(count, 1 / count), Normals((places - origin)[:, None], covs)


def _across(trips: Any, random: np.random.Generator) -> Any:
    """A unit vector at right angles to each trip. On a line it lies along it."""
    dim = trips.shape[1]
    ways = trips[:, ::-1] * jnp.array([1, -1]) if dim == 2 else jnp.asarray(random.normal(size=trips.shape), float)
    if dim > 2:
        ways -= trips * jnp.sum(ways * trips, axis=1, keepdims=True) / (jnp.sum(trips**2, 1, keepdims=True) + 1e-30)
    return ways / (jnp.linalg.norm(ways, axis=1, keepdims=True) + 1e-30)


def _bows(start: Normals, end: Normals, copies: int) -> Any:
    """How far aside each stream is half way. The copies of a pair are spread evenly to both sides."""
    trips, random = (end.means - start.means)[:, 0], np.random.default_rng(0)
    (count, dim), ways = trips.shape, _across(trips, random)
    sides = (2 * (np.arange(count) % copies) + 1) / copies - 1 if copies > 1 else random.uniform(-1, 1, count) / 4
    stds = jnp.sqrt(jnp.trace(start.covs[:, 0], axis1=1, axis2=2) / dim)
    reach = (dim > 1) * REACH * jnp.linalg.norm(trips, axis=1) + stds
    return (sides * reach)[:, None] * ways


def _straight(weights: Any, start: Normals, end: Normals, noise: Any, origin: Any) -> Streams:
    """Curves along the free bridges."""
    logits, blocks = jax.tree.map(lambda leaf: leaf[None], (safe_log(weights), (optimal_bridges(start, end, noise),)))
    knots = jnp.asarray(graded_knots(INTERVALS, LAYER, LAYER), float)
    return as_curves(Streams(logits, blocks, None, jnp.array([0.0, 1.0]), noise, origin), knots)


def _fanned(task: Task, size: int) -> tuple[Streams, np.ndarray]:
    """About so many streams, and the components that they join."""
    origin = task.initial.reference_point()
    rows, start = _components(task.initial, origin)
    if task.target is None:
        columns, end = _scouted_ends(task, rows, start, max(size // len(rows), 1), origin)
    else:
        columns, end = _components(task.target, origin)

    copies = max(size // (len(rows) * len(columns)), 1)
    row, column = pairs = np.indices((len(rows), len(columns), copies)).reshape(3, -1)[:2]
    start, end = (Normals(*(leaf[index] for leaf in side)) for side, index in ((start, row), (end, column)))
    streams = _straight(rows[row] * columns[column] / copies, start, end, task.noise(), origin)
    if len(row) > 1:
        streams = with_nodes(streams, streams.leg_blocks(0)[0].bowed(_bows(start, end, copies)[:, None]).nodes)
    return streams, pairs


def fan(task: Task, *, is_lone: bool = False) -> Streams:
    """Copies of each pair of components. A cloud counts as one Gaussian, and quadratic costs need no copies."""
    size = 1 if is_lone or task.is_quadratic() or task.initial.dim > DENSE_AXES else COMPONENTS
    if task.order == 1:
        return _fanned(task, size)[0]
    knots = graded_knots(2 * INTERVALS if size == 1 else INTERVALS // 2, THIN_LAYER, THIN_LAYER)
    return following_twins(task, *_fanned(twin_of(task), size), jnp.asarray(knots, float))


_fan = compiled(fan)


def lone_stream(task: Task, hints: Hints) -> Attempt | None:
    """For a game or for momentum, if the costs test as quadratic, so that a Gaussian stays one."""
    is_gaussian = all(isinstance(law, Gaussian) for law in task.laws())
    is_wanted = (task.is_selfish or task.order == 2) and not has_closed_form(task)
    if not is_wanted or not is_gaussian or refusal(task) or not looks_quadratic(task):
        return None
    return attempt_on(task, _fan(task, is_lone=True))
