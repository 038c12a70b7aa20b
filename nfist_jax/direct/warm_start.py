"""A first guess from `near`, the solution of a similar task: its streams, with their ends moved onto the new laws.

All of it is pure, so it can be traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from nfist_jax.base.arrays import fixed_key
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import COMPONENTS, INTERVALS, LAYER
from nfist_jax.direct.axes import axis_task
from nfist_jax.direct.fan import fan_of_streams, why_no_fan
from nfist_jax.direct.stream_descent import SUBDIVIDED_STREAMS, as_curves, node_means
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.obstacles.navigation import NavigationField
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.solution import Solution
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.marginals import MarginalConstraints, marginal_constraints_of
from nfist_jax.streams.product import ProductStreams
from nfist_jax.streams.refitting import match_cloud_moments, refit_to_cloud, refit_with_shared_weights
from nfist_jax.streams.retargeting import MOST_STREAM_MISFIT, mixture_at_stop, retarget_streams, with_whole_components
from nfist_jax.streams.warped import warps_to_curves

# The fraction of the population, at any one time, that moved solids may come to cover. Descent pushes a stream's edge
# out of a solid, but may leave one that lies deep inside it stuck.
MOST_COVERED_FRACTION = 0.15
# Among solids, the streams' ends may move by this fraction of their length. Beyond it another route is often better.
MOST_END_MOVEMENT = 0.25

Laws = tuple[Measure, ...]


class StartingStreams(NamedTuple):
    """Streams that descent can start from.

    Attributes:
        task: The task, with its clouds thinned or replaced by mixtures.
        flow: `Streams`, or a `ProductStreams` of them.
        constraints: The marginal constraints on their weights.
        laws: The laws that their ends are fixed to.
    """

    task: Task
    flow: Any
    constraints: MarginalConstraints
    laws: Laws


def move_ends(task: Task, flow: Any, old_laws: Laws, new_laws: Laws) -> tuple[Any, MarginalConstraints]:
    """Return the flow with its ends moved to the new laws and with the task's times and noise, and its constraints."""
    stops = (task.stops() - task.stops()[0]) / task.horizon
    if isinstance(flow, ProductStreams):
        old_task, new_task = task.with_laws(old_laws), task.with_laws(new_laws)

        def move_axis(streams: Streams, index: Any) -> tuple[Streams, MarginalConstraints]:
            old, new = axis_task(old_task, index).initial, axis_task(new_task, index).initial
            return retarget_streams(streams, [old], [new], stops, task._dynamics())

        factors, constraints = jax.vmap(move_axis)(flow.weights, jnp.arange(task.initial.dim))
        return ProductStreams(factors), constraints
    streams, constraints = retarget_streams(flow, old_laws, new_laws, stops.at[-1].set(1), task._dynamics())
    if isinstance(task, Snapshots) and task.masses is not None and streams.log_growths is not None:
        log_growth = jax.nn.logsumexp(streams.log_weights + streams.log_growths, axis=1)
        streams = streams._replace(
            log_growths=streams.log_growths + (jnp.diff(jnp.log(task.masses)) - log_growth)[:, None]
        )
    return streams, constraints


def _move_or_merge_ends(task: Task, flow: Any, old_laws: Laws, new_laws: Laws) -> tuple[Any, MarginalConstraints]:
    """Move the ends as `move_ends` does, but merge their pieces first if the constraints could not be met otherwise.

    Each piece of a subdivided end leads to few modes, so it may be unable to follow a change in the modes' weights.
    """
    moved, constraints = move_ends(task, flow, old_laws, new_laws)
    has_modes = any(len(as_mixture(law).weights) > 1 for law in old_laws)
    if len(old_laws) != 2 or not has_modes or flow.is_closed_form or flow.log_weights.size < SUBDIVIDED_STREAMS:
        return moved, constraints
    violation = jnp.abs(constraints.memberships @ jnp.exp(moved.log_weights[0]) - constraints.marginals).sum()
    return jax.lax.cond(
        violation > MOST_STREAM_MISFIT / 2,
        lambda: move_ends(task, with_whole_components(flow, old_laws), old_laws, new_laws),
        lambda: (moved, constraints),
    )


def _resample(cloud: Any, count: int) -> Cloud:
    """Return `count` equally weighted points of the cloud, by systematic resampling."""
    levels = (jnp.arange(count) + 0.5) / count
    rows = jnp.minimum(jnp.searchsorted(jnp.cumsum(cloud.normalised_weights()), levels), len(cloud.points) - 1)
    return cloud._replace(points=cloud.points[rows], weights=jnp.ones(count))


def _fit_laws_like(task: Task, near: Solution) -> tuple[Task, Laws, Laws]:
    """Return the task with its clouds in the form that `near` gave its own, and the streams' old and new end laws."""
    old_task = near._task
    flow: Any = near._flow
    old_laws = [
        mixture_at_stop(flow, stop) if isinstance(law, Cloud) else law for stop, law in enumerate(old_task.laws())
    ]
    guesses = list(map(match_cloud_moments, old_laws, task.laws()))
    both_join_two_clouds = [type(law) for law in (*old_task.laws(), *task.laws())] == [Cloud] * 4
    if both_join_two_clouds and not flow.has_growth:
        guesses = refit_with_shared_weights(guesses, task.laws())
    new_laws = list(map(refit_to_cloud, guesses, task.laws()))

    stored_laws = [
        _resample(given, len(old.points)) if isinstance(old, Cloud) else new
        for old, given, new in zip(old_task.laws(), task.laws(), new_laws, strict=True)
    ]
    other_laws = {
        name: refit_to_cloud(getattr(old_task, name), law)
        for name, law in task.named_laws().items()
        if name not in ("initial", "target")
    }
    task = task.with_laws(stored_laws)._replace(**other_laws)
    if isinstance(old_task, Snapshots) and isinstance(task, Snapshots) and task.growth_length is None:
        task = task._replace(growth_length=old_task.growth_length)
    hard_count = len(task.hard_laws())
    return task, tuple(old_laws[:hard_count]), tuple(new_laws[:hard_count])


def starting_streams(task: Task, near: Solution | None) -> StartingStreams:
    """Return the streams of `near`, moved onto the task's laws. If it has no streams, return a fan."""
    if near is None or near._flow.kind != "streams":
        if reason := why_no_fan(task):
            raise ValueError(
                f"{reason}, so a traced solve has no first guess; solve a like task first, and give it as near"
            )
        task = task._summary(COMPONENTS)[0]
        streams = fan_of_streams(jax.lax.stop_gradient(task), without_copies=near is not None and near._flow.is_affine)
        return StartingStreams(
            task, streams, marginal_constraints_of(streams, has_free_end=task.has_free_end()), task.hard_laws()
        )
    task, old_laws, new_laws = _fit_laws_like(task, jax.lax.stop_gradient(near))
    flow: Any = warps_to_curves(near._flow)
    if flow.is_closed_form and task.has_free_end():
        flow = as_curves(flow, jnp.asarray(graded_knots(INTERVALS // 2, LAYER, LAYER), float))
    flow, constraints = _move_or_merge_ends(*jax.lax.stop_gradient((task, flow, old_laws, new_laws)))
    return StartingStreams(task, flow, constraints, new_laws)


def inherited_navigation(task: Task, near: Solution) -> NavigationField | None:
    """Return the navigation field of `near`, with the room measured again if the solids have changed."""
    navigation, new_solids, old_solids = near._navigation, task.barriers(), near._task.barriers()
    if navigation is None or new_solids is None:
        return None
    if navigation.room is None:
        return navigation.with_room_of(new_solids)
    is_same = jnp.array(jax.tree.leaves(jax.tree.map(jnp.array_equal, new_solids, old_solids))).all()
    return jax.lax.cond(is_same, lambda: navigation, lambda: navigation.with_room_of(new_solids))


def solids_cover_streams(task: Task, near: Solution) -> Any:
    """Return whether the solids have moved so far onto the streams of `near` that descent may leave those stuck."""
    solids, flow = (task.barriers(), near._task.barriers()), near._flow
    if near._navigation is None or flow.time_knots is None:
        return False
    phases = jnp.linspace(0, 1, 4 * len(flow.time_knots))
    points = jax.vmap(lambda phase: flow.particles(task.initial, fixed_key(), 32, phase)[0])(phases)
    is_inside, was_inside = (jax.lax.map(each.room, points) < 0 for each in solids if each is not None)
    return jnp.max(jnp.mean(is_inside & ~was_inside, axis=1)) > MOST_COVERED_FRACTION


def ends_moved_far(flow: Any, near: Solution) -> Any:
    """Return whether the flow's ends are so far from those of `near` that its routes among solids are in doubt."""
    if near._navigation is None:
        return False
    new, old = (flow.dynamics().positions(node_means(each)) for each in (flow, warps_to_curves(near._flow)))
    moves = jnp.linalg.norm(new - old, axis=-1)
    lengths = jnp.linalg.norm(jnp.diff(old, axis=0), axis=-1).sum(axis=0)
    return jnp.exp(flow.log_weights[0]) @ (moves[0] + moves[-1] - MOST_END_MOVEMENT * lengths) > 0
