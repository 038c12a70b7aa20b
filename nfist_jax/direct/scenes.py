"""The first guess for a task with a target and costs on the way: its ends as mixtures, joined by routes."""

from collections.abc import Sequence

import numpy as np

from nfist_jax.base.arrays import as_array, floats
from nfist_jax.direct import floor, routes
from nfist_jax.direct.bending import Guess
from nfist_jax.direct.clouds import fitted, law_from, sample_of
from nfist_jax.direct.guesses import MOST_BENT_AXES, guess_for, with_bends
from nfist_jax.direct.layout import FEW_AXES, Layout, Leg, knots_of, layout_for, picked, streams_of
from nfist_jax.direct.outcome import Outcome
from nfist_jax.direct.terrain import involved_axes, search_plane, terrain_for
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.clusters import Law, law_of
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Task

# Every pair of components may need its own routes, so a cloud gets few.
CLOUD_COMPONENTS = 8
# The splines' intervals, and the thickest layer that they resolve at each end.
INTERVALS, LAYER = 64, 0.1
# Copies of a route start this many of their stds apart.
SCATTER = 0.7


def _law(measure: Measure, name: str, keep_out: KeepOut | None, origin: np.ndarray) -> Law:
    if not isinstance(measure, Cloud):
        law = law_of(measure)
        if keep_out:
            floor.require_free(keep_out, name, law.means, origin)
        return law
    sample = sample_of(measure)
    if keep_out and np.mean(is_inside := floor.room_at(keep_out._replace(zones=None), sample.points) <= 0) > 0.5:
        floor.require_free(keep_out, name, sample.points[is_inside], origin)
    (side,), layout = fitted([sample], CLOUD_COMPONENTS)
    return law_from(side, layout)


def _speed(task: Task, laws: Sequence[Law]) -> float:
    """Of the bare trip, or of the spreading if that is more."""
    apart = np.sum((laws[0].means[:, None] - laws[1].means) ** 2, axis=-1)
    squares = max(laws[0].weights @ apart.min(axis=1), laws[1].weights @ apart.min(axis=0))
    spreads = sum(law.weights @ law.variances.max(axis=1) for law in laws) + 2 * float(task.gamma * task.horizon)
    return float(np.sqrt(squares + spreads) / float(task.horizon))


def _along_routes(
    scene: routes.Scene, laws: Sequence[Law], layout: Layout, plane: np.ndarray, found: list[routes.Route], guess: Guess
) -> Guess:
    """Bend each stream along its route, and narrow it where the way is tight."""
    times, noise, random = (
        np.linspace(0, 1, routes.SAMPLES)[:, None],
        scene.gamma * scene.horizon,
        np.random.default_rng(0),
    )
    shifts, widths = [], []
    for index, route in enumerate(found):
        first, last = (law.means[each] @ plane.T for law, each in zip(laws, route[:2], strict=True))
        early, late = (np.sqrt(law.variances[each].mean()) for law, each in zip(laws, route[:2], strict=True))
        free = np.sqrt(
            ((1 - times) * early + times * late) ** 2
            + 2 * times * (1 - times) * (np.hypot(early * late, noise) - early * late)
        )
        track = routes.timed(scene, route, first, last)
        widths.append(routes.fitting_widths(scene, track, free[:, 0]))
        is_copy = any(other is route for other in found[:index])
        scatter = (
            is_copy
            * SCATTER
            * np.sin(np.pi * times)
            * free
            * np.exp(widths[-1][:, None])
            * random.normal(size=len(plane)).clip(-2, 2)
        )
        shifts.append(layout.turned((track + scatter - (1 - times) * first - times * last) @ plane)[:, : layout.rank].T)
    knots = floats(guess.streams.knots)
    searched = np.diag(np.sum(layout.turned(plane)[:, : layout.rank] ** 2, axis=0))
    shapes = searched[:, :, None] * routes.coefficients(knots, np.array(widths))[:, None, None]
    guess = with_bends(guess, routes.coefficients(knots, np.array(shifts)), shapes)
    narrowing = np.exp(np.mean(widths))
    return guess._replace(scales=(as_array(narrowing * floats(guess.scales[0]), "scales"), *guess.scales[1:]))


def scene_guess(task: Task, origin: np.ndarray) -> Outcome | None:
    """`task` is in its own frame, whose `origin` is for messages. It is `None` if streams do not suit the task."""
    keep_out = task._keep_out()
    keep_out = keep_out if keep_out and keep_out.solids else None
    laws = [
        _law(measure, name, keep_out, origin) for name, measure in (("initial", task.initial), ("target", task.target))
    ]
    clouds = {
        name: law.measure()
        for name, law in zip(("initial", "target"), laws, strict=True)
        if isinstance(getattr(task, name), Cloud)
    }
    task, gamma, horizon, speed = task._replace(**clouds), float(task.gamma), float(task.horizon), _speed(task, laws)
    axes = involved_axes(task, laws) if task.initial.dim > FEW_AXES else np.eye(task.initial.dim)
    layout = layout_for(laws, axes if len(axes) else np.eye(task.initial.dim)[:1])
    if layout.rank > MOST_BENT_AXES or not layout.is_diagonal and task.initial.dim - layout.rank > MOST_BENT_AXES:
        return None

    plane = search_plane(layout, axes, laws)
    if keep_out:
        lattice, nodes = floor.joined_raster(keep_out, laws, origin)
        lattice = floor.with_confinement(lattice, gamma, speed)
    else:
        lattice = terrain_for(task, laws, plane, speed)
        nodes = [lattice.nodes(law.means @ plane.T) for law in laws]
    width = np.sqrt(np.mean([law.weights @ law.variances.mean(axis=1) for law in laws]) + gamma * horizon / 4)
    scene = routes.Scene(lattice, lattice.graph(), nodes, [law.weights for law in laws], width, gamma, horizon)
    found, weights = routes.find_routes(scene)

    rows, columns = np.array([route[:2] for route in found]).T
    leg = Leg(weights, *(picked(layout.blocks(law), each) for law, each in zip(laws, (rows, columns), strict=True)))
    length = max(weights @ [routes.length_of(scene, route) for route in found], speed * horizon)
    streams = streams_of([leg], layout, np.array([0.0, 1.0]), gamma * horizon, len(weights))
    knots = knots_of(leg, gamma * horizon, INTERVALS, LAYER)
    guess = _along_routes(scene, laws, layout, plane, found, guess_for(task, streams, rows, columns, knots))
    if not keep_out:
        return Outcome(task, guess.streams, guess=guess)
    assert lattice.room is not None
    tightest = np.median([np.quantile(lattice.room.ravel()[route.nodes], 0.05) for route in found])
    guess = guess._replace(walls=floor.walls_for(lattice, gamma, length / horizon, float(tightest)))
    return Outcome(task, guess.streams, homing=floor.homing_for(lattice, scene.graph, nodes[1]), guess=guess)
