"""A first guess that needs no search, and so can be traced: streams that fan out to every side of the straight path."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import safe_log
from nfist_jax.base.compiling import compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES, INTERVALS, LAYER, LONE_AXES, THIN_LAYER
from nfist_jax.direct.bridging import has_closed_form
from nfist_jax.direct.destinations import relative_curvatures, trip_minima
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.momentum import streams_with_momentum
from nfist_jax.direct.probing import has_gaussian_laws, looks_quadratic
from nfist_jax.direct.stream_descent import as_curves, streams_attempt, with_nodes
from nfist_jax.direct.surrogate import first_order_surrogate
from nfist_jax.measures import Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.problems.task import Task
from nfist_jax.routes.cost_probe import cost_probe_of
from nfist_jax.routes.local_minima import multiscale_offsets
from nfist_jax.streams.bridges import Gaussians, optimal_bridges
from nfist_jax.streams.flow import Streams

# The outermost streams bow by this fraction of the trip's length. A narrower fan would miss the routes around a wide
# obstacle, and a wider one would leave few streams near the straight path.
FAN_WIDTH = 0.3
# The search for a free end starts up to this many of the population's spreads away. A fan has few initial points, so
# they cover less ground than those of the full search.
FAN_SEARCH_REACH = 60.0


def why_no_fan(task: Task) -> str | None:
    """Return the reason why a fan cannot serve this task, or `None` if it can."""
    counts = [len(as_mixture(law).weights) for law in task.laws()]
    if task._walls():
        return "the way among solids needs a search"
    if len(counts) > 2 or getattr(task, "masses", None) is not None or np.prod(counts) > 4 * COMPONENTS:
        return "its components must be paired by a search"
    most_axes = DENSE_AXES if np.prod(counts) > 1 else LONE_AXES
    return f"it has more than {most_axes} dimensions" if task.initial.dim > most_axes else None


def _components(law: Measure, origin: Any) -> tuple[Any, Gaussians]:
    """Return a law's weights, and its Gaussians as seen from `origin`."""
    mixture = as_mixture(law)
    return mixture.normalised_weights(), Gaussians((mixture.means - origin)[:, None], mixture.covs[:, None])


def _ends_at_minima(task: Task, start_weights: Any, start: Gaussians, count: int, origin: Any) -> tuple[Any, Gaussians]:
    """Return components for a free end: at minima of the cost, and as narrow as the terminal cost makes them."""
    probe, wells, dim = cost_probe_of(task), task._wells_law(), len(origin)
    points = origin + probe.spread * jnp.asarray(multiscale_offsets(count, dim, FAN_SEARCH_REACH), float)
    if wells is not None:
        points = jnp.resize(as_mixture(wells).means, points.shape)
    minima = trip_minima(probe, points, origin, 1)
    curvatures = relative_curvatures(probe, minima)[:, None, None, None]
    covs = jnp.tensordot(start_weights, start.covs, 1) / curvatures**2 + 2 * task.noise() / curvatures * jnp.eye(dim)
    return jnp.full(count, 1 / count), Gaussians((minima - origin)[:, None], covs)


def _perpendiculars(trips: Any, random: np.random.Generator) -> Any:
    """Return a unit vector at right angles to each trip. In one dimension it lies along the trip."""
    dim = trips.shape[1]
    directions = (
        trips[:, ::-1] * jnp.array([1, -1]) if dim == 2 else jnp.asarray(random.normal(size=trips.shape), float)
    )
    if dim > 2:
        overlaps = jnp.sum(directions * trips, axis=1, keepdims=True)
        directions -= trips * overlaps / (jnp.sum(trips**2, 1, keepdims=True) + 1e-30)
    return directions / (jnp.linalg.norm(directions, axis=1, keepdims=True) + 1e-30)


def _halfway_offsets(start: Gaussians, end: Gaussians, copies: int) -> Any:
    """Return each stream's offset from the straight path half way. A pair's copies spread evenly to both sides."""
    trips, random = (end.means - start.means)[:, 0], np.random.default_rng(0)
    count, dim = trips.shape
    directions = _perpendiculars(trips, random)
    # A stream's position across the fan lies between -1 and 1.
    across = (2 * (np.arange(count) % copies) + 1) / copies - 1 if copies > 1 else random.uniform(-1, 1, count) / 4
    stds = jnp.sqrt(jnp.trace(start.covs[:, 0], axis1=1, axis2=2) / dim)
    half_widths = (FAN_WIDTH if dim > 1 else 0.0) * jnp.linalg.norm(trips, axis=1) + stds
    return (across * half_widths)[:, None] * directions


def _straight_streams(weights: Any, start: Gaussians, end: Gaussians, noise: Any, origin: Any) -> Streams:
    """Return curves along the closed-form bridges between these Gaussians."""
    one_leg = safe_log(weights), (optimal_bridges(start, end, noise),)
    log_weights, blocks = jax.tree.map(lambda leaf: leaf[None], one_leg)
    knots = jnp.asarray(graded_knots(INTERVALS, LAYER, LAYER), float)
    return as_curves(Streams(log_weights, blocks, None, jnp.array([0.0, 1.0]), noise, origin), knots)


def _first_order_fan(task: Task, count: int) -> tuple[Streams, np.ndarray]:
    """Return about `count` streams, and the components that each starts and ends on."""
    origin = task.initial.reference_point()
    start_weights, start = _components(task.initial, origin)
    if task.target is None:
        end_weights, end = _ends_at_minima(task, start_weights, start, max(count // len(start_weights), 1), origin)
    else:
        end_weights, end = _components(task.target, origin)

    copies = max(count // (len(start_weights) * len(end_weights)), 1)
    pairs = np.indices((len(start_weights), len(end_weights), copies)).reshape(3, -1)[:2]
    rows, columns = pairs
    start, end = Gaussians(start.means[rows], start.covs[rows]), Gaussians(end.means[columns], end.covs[columns])
    streams = _straight_streams(start_weights[rows] * end_weights[columns] / copies, start, end, task.noise(), origin)
    if len(rows) > 1:
        curves = streams.leg_blocks(0)[0]
        streams = with_nodes(streams, curves.with_midpoint_offsets(_halfway_offsets(start, end, copies)[:, None]).nodes)
    return streams, pairs


def fan_of_streams(task: Task, *, without_copies: bool = False) -> Streams:
    """Return copies of each pair of components. A cloud counts as one Gaussian, and quadratic costs need no copies."""
    count = 1 if without_copies or task.is_quadratic() or task.initial.dim > DENSE_AXES else COMPONENTS
    if task.order == 1:
        return _first_order_fan(task, count)[0]
    knots = graded_knots(2 * INTERVALS if count == 1 else INTERVALS // 2, THIN_LAYER, THIN_LAYER)
    return streams_with_momentum(task, *_first_order_fan(first_order_surrogate(task), count), jnp.asarray(knots, float))


_compiled_fan = compiled(fan_of_streams)


def single_stream(task: Task, hints: Hints) -> Attempt | None:
    """Guess one stream for a game or for momentum, if the costs test as quadratic, so that a Gaussian stays one."""
    needs_streams = (task.is_selfish or task.order == 2) and not has_closed_form(task)
    if not needs_streams or not has_gaussian_laws(task) or why_no_fan(task) or not looks_quadratic(task):
        return None
    return streams_attempt(task, _compiled_fan(task, without_copies=True))
