"""The times that weighted paths step through, and how those follow the horizon and the times that were asked for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.objective.simulator import CHUNK, Steps

# The least number of nodes, and the share of the horizon at each end in which they crowd.
NODES, LAYER = 150, 0.02
STATIONS = 9


class Between(NamedTuple):
    """For each node, the marked nodes on either side, and the share of the way from one to the other."""

    left: Int[Array, " nodes"]
    right: Int[Array, " nodes"]
    share: Float[Array, " nodes"]

    def line(self, values: Array) -> Array:
        """The values at the marked nodes, joined by straight lines."""
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        return values[self.left] + share * (values[self.right] - values[self.left])


class Timetable(NamedTuple):
    """Nodes at these `phases` of the horizon.

    Those that are `shown` were asked for, and the `stations` are evenly spread. Both are `anchors`, at which a path
    stays put whatever the task. The shown nodes and both ends are `given`, and the times of the rest follow theirs.
    """

    phases: Times
    shown: Int[Array, " m"]
    stations: Int[Array, " stations"]
    anchors: Between
    given: Between

    def times(self, asked: Times, horizon: Scalar) -> Times:
        """A time at either end stays there."""
        is_inside = (self.phases[self.shown] > 0) & (self.phases[self.shown] < 1)
        times = self.phases * horizon
        return self.given.line(times.at[self.shown].set(jnp.where(is_inside, asked, times[self.shown])))


def _between(phases: Times, marked: Array) -> Between:
    nodes, last = jnp.arange(len(phases)), len(phases) - 1
    is_marked = (nodes % last == 0).at[marked].set(True)
    left = jax.lax.cummax(jnp.where(is_marked, nodes, 0))
    right = jnp.append(jax.lax.cummin(jnp.where(is_marked, nodes, last), reverse=True)[1:], last)
    return Between(left, right, (phases - phases[left]) / jnp.maximum(phases[right] - phases[left], 1e-30))


@quickly_compiled
def timetable_for(asked: Times, horizon: Scalar) -> tuple[Timetable, Steps]:
    """With its steps, of which the last has no length."""
    usual = graded_knots(-(-(NODES + len(asked)) // CHUNK) * CHUNK - len(asked) - 1, LAYER, LAYER)
    phases = jnp.append(jnp.asarray(usual, float), jnp.where(asked < (1 - 1e-6) * horizon, asked / horizon, 1).clip(0))
    order = jnp.argsort(phases)
    phases, places = phases[order], jnp.argsort(order)
    shown, stations = places[len(usual) :], places[np.abs(usual - np.linspace(0, 1, STATIONS)[:, None]).argmin(axis=1)]
    anchors, given = _between(phases, jnp.append(shown, stations)), _between(phases, shown)
    later, numbers = jnp.append(phases[1:], 1), jnp.arange(len(phases))
    steps = Steps(numbers, horizon * phases, horizon * (later - phases), 0 * numbers, phases, later)
    return Timetable(phases, shown, stations, anchors, given), steps


def centred_steps(values: Array) -> Array:
    """Half the change from the entry before to the one after. Of times, those are the trapezoid rule's weights."""
    return (jnp.concatenate([values[1:], values[-1:]]) - jnp.concatenate([values[:1], values[:-1]])) / 2
