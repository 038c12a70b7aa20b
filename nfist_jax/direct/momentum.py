"""A first guess for agents with momentum: that of their first-order twin, timed for a start from rest, and smoothed."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, as_float64
from nfist_jax.base.compiling import compiled, quickly_compiled
from nfist_jax.base.control_flow import numpy_if_eager
from nfist_jax.base.linalg import namespace
from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import LAYER, THINNEST_LAYER
from nfist_jax.measures import Measure, Mixture
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture
from nfist_jax.objective.task_side import (
    Agents,
    control_curvature,
    outlook_of,
    running_costs,
    terminal_costs,
    usual_log_density,
)
from nfist_jax.obstacles.keep_out import KeepOut
from nfist_jax.problems.task import Costs, Outlook, Task
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.ends import ends_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import bridges_under
from nfist_jax.streams.inertial_curves import InertialCurves, inertial_curves_along
from nfist_jax.streams.inertial_metric import Parts, parts_of

# A track is smoothed over the time in which it runs this many of its stds, and at most over this share of the horizon.
SMOOTHED_STDS = 2.0


class Twin(Task):
    """The places of a `whole` task, with its costs at zero acceleration, and a `price` for leaving its `coasting` pace.

    A straight trip costs both the same, and the noise spreads both as far.
    """

    gamma: Scalar
    whole: Task
    price: Scalar
    coasting: Point | None
    target: Measure | None
    kl_weight: Scalar | None

    def _agents(self, population: Outlook, velocities: Points) -> Agents:
        states = jnp.hstack([population.agents, velocities])
        return Agents(states, jnp.full(len(states), usual_log_density(self.whole)), 0 * states)

    def own_drift(self, x: Points, population: Outlook, t: Scalar) -> Points:
        return jnp.zeros_like(x) + (0 if self.coasting is None else self.coasting)

    def running_costs(self, population: Outlook, control: Points, t: Scalar) -> Costs:
        agents = self._agents(population, control + self.own_drift(control, population, t))
        return running_costs(self.whole, t, agents) | {"trip": self.price * jnp.sum(control**2) / (2 * len(control))}

    def terminal_costs(self, population: Outlook) -> Costs:
        return terminal_costs(self.whole, self._agents(population, 0 * population.agents))

    def is_quadratic(self) -> bool:
        return self.whole.is_quadratic()

    def is_coupled(self, part: str | None = None) -> bool:
        return self.whole.is_coupled(part)

    def _has_drift(self) -> bool:
        return self.coasting is not None

    def _only(self, *names: Any) -> Self:
        return self._replace(whole=self.whole._only(*names))

    def barriers(self) -> KeepOut | None:
        return self.whole.barriers()

    def in_the_open(self) -> Self:
        return self._replace(whole=self.whole.in_the_open())

    def padded(self) -> Self:
        return self._replace(whole=self.whole.padded())


def of_places(law: Mixture) -> Mixture:
    half = law.dim // 2
    return unchecked_mixture(law.weights, law.means[:, :half], law.covs[:, :half, :half])


def twin_gamma(task: Task) -> Scalar:
    return task.gamma * task.horizon**2 / 48


def trip_price(task: Task) -> Scalar:
    """That of a squared velocity, in units of a squared acceleration's."""
    return (3 if task.target is None else 12) / task.horizon**2


def surcharges_of(task: Task, laws: Sequence[Mixture]) -> np.ndarray | float:
    """What the velocities add to the trip between each two components, at the twin's price."""
    if len(laws) == 1:
        return 0.0
    dynamics, (start, end) = jax.tree.map(as_float64, task._dynamics()), (law.means for law in laws)
    early, late = dynamics.endpoint_matrices(start.shape[1])
    whole = np.sum((end @ late.T - (start @ early.T)[:, None]) ** 2, axis=-1) / float(trip_price(numpy_if_eager(task)))
    return (whole - np.sum(dynamics.positions(end - start[:, None]) ** 2, axis=-1)) / (2 * dynamics.horizon)


@compiled
def twin_of(task: Task) -> Twin:
    start, *end = (of_places(as_mixture(law)) for law in task.laws())
    price = trip_price(task) * control_curvature(task)
    coasting = None if end else task._dynamics().controlled_part(task.initial.moments().mean)
    fields: Any = start, task.horizon, twin_gamma(task), task, price, coasting, end[0] if end else None, task.kl_weight
    return Twin(*fields)


@quickly_compiled
def swings_of(task: Task) -> Scalar:
    """How often within the horizon a spring or a gyroscopic force in the drift turns an agent near the start round."""

    def own_drift(state: Point) -> Point:
        agent = Agents(state[None], usual_log_density(task)[None], 0 * state[None])
        return task.own_drift(agent.points, outlook_of(agent, task.initial.reference_point()), task.horizon / 3)[0]

    in_places, in_velocities = jnp.split(
        jnp.nan_to_num(jax.jacfwd(own_drift)(task.initial.reference_point())), 2, axis=1
    )
    turning = (in_velocities - in_velocities.T) / 2
    squares = linalg.eigh(turning @ turning.T - (in_places + in_places.T) / 2)[0]
    return task.horizon * jnp.sqrt(jnp.maximum(squares.max(), 0)) / (2 * np.pi)


def knots_between(laws: Sequence[Mixture], task: Task, count: int, thickest: float) -> np.ndarray:
    """They resolve the time in which a law at an end doubles its spread in place or in velocity."""
    noise, horizon, layers = float(task.gamma) * float(task.horizon) + 1e-30, float(task.horizon), []
    for law in (laws[0], laws[-1]):
        places, velocities = np.split(law.variances, 2, axis=-1)
        times = velocities / (2 * noise), np.sqrt(places / velocities) / horizon, np.cbrt(places / noise / horizon**2)
        layers.append(np.clip(np.min(times), THINNEST_LAYER, thickest))
    return graded_knots(count, *layers)


def _ends(task: Task, twins: Streams, pairs: Array) -> tuple[Normals, Normals]:
    """A free end is where the twin's is, and as fast as the cheapest way there leaves it."""
    dynamics, laws = task._dynamics(), map(as_mixture, task.laws())
    origin = dynamics.at_rest(jnp.tile(twins.origin, 2))
    ends = [Normals((law.means - origin)[at, None], law.covs[at, None]) for law, at in zip(laws, pairs, strict=False)]
    if not task.has_free_end():
        return ends[0], ends[1]
    (means, covs), last, half = ends[0], ends_of(twins.leg_blocks(0)[0])[1], len(twins.origin)
    velocities = 1.5 * (last.means - dynamics.positions(means)) / task.horizon - dynamics.controlled_part(means) / 2
    sway = covs[..., half:, half:] + task.noise() * jnp.eye(half)
    return ends[0], Normals(jnp.concatenate([last.means, velocities], -1), Parts(last.covs, 0 * sway, sway).frames())


def _smoothed(straight: InertialCurves, twins: Curves, weights: Array) -> InertialCurves:
    """Onto the twins' tracks, and as narrow as those. Their clock is bent to the speeds at both ends."""
    (place, velocity, sway), t, horizon = parts_of(straight.nodes), straight.knots, straight.horizon
    length = weights @ jnp.linalg.norm(jnp.diff(twins.nodes[..., 0, :, 0], axis=0), axis=-1).sum(axis=0) + 1e-30
    first, last = jnp.minimum(jnp.linalg.norm(velocity[[0, -1], :, 0, :, 0], axis=-1) @ weights * horizon / length, 3)
    clock = t**2 * (3 - 2 * t) + t * (1 - t) * (first * (1 - t) - last * t)
    tracks = jax.vmap(lambda t: twins.at(t, 1 - t, 0 * t))(clock)

    variances = jnp.trace(tracks.covs, axis1=-2, axis2=-1)[..., None, None]
    shares = jnp.sqrt(jnp.minimum(variances / jnp.sum(place[..., 1:] ** 2, axis=(-2, -1), keepdims=True), 1))
    widths = jnp.minimum(SMOOTHED_STDS * jnp.sqrt(variances / place.shape[-2]) / length, LAYER)
    on_places = jnp.eye(place.shape[-2]) / (widths**4 * horizon**2)
    drawn = straight._replace(stiffness=Parts(on_places, 0 * on_places, 0 * on_places).frames())
    wanted = jnp.concatenate([tracks.means[..., None], shares * place[..., 1:]], axis=-1) - place
    moves = drawn.metric(has_free_end=False).response(drawn.pull_towards(Parts(wanted, 0 * wanted, 0 * sway).frames()))
    narrowing = (jnp.cbrt(shares).at[np.array([0, -1])].set(1) - 1) * sway
    return straight._replace(nodes=straight.nodes + moves + Parts(0 * place, 0 * place, narrowing).frames())


@compiled
def following_twins(task: Task, twins: Streams, pairs: Any, knots: Any) -> Streams:
    """`pairs` are the components that each of the `twins` starts and ends on."""
    bridges: Any = bridges_under(task._dynamics(), *_ends(task, twins, pairs))
    straight = inertial_curves_along(bridges, knots, task.noise())
    curves = _smoothed(straight, twins.leg_blocks(0)[0], jnp.exp(twins.log_weights[0]))
    origin = task._dynamics().at_rest(namespace(twins.origin).tile(twins.origin, 2))
    return twins._replace(blocks=(jax.tree.map(lambda leaf: leaf[None], curves),), noise=task.noise(), origin=origin)
