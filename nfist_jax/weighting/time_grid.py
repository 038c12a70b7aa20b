"""The time grid of weighted paths, and how its nodes move with the horizon and the output times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.base.timeline import graded_knots
from nfist_jax.objective.simulator import CHUNK_STEPS, TimeSteps

# The least number of nodes. With far fewer the steps miss a steep cost, and the memory grows in proportion.
PATH_NODES = 150
# The fraction of the horizon at each end in which the nodes crowd, since the drift changes fastest near a narrow end.
# A much thinner layer would take nodes from the middle.
PATH_LAYER = 0.02
# The number of coarse nodes. More would resolve the mean field's response better, but each adds a block of unknowns to
# the Schrödinger system, and noise to the derivative in gamma.
COARSE_NODES = 9


class NodeBrackets(NamedTuple):
    """For each node, the marked nodes on its `left` and `right`, and the `fraction` of the way between them."""

    left: Int[Array, " nodes"]
    right: Int[Array, " nodes"]
    fraction: Float[Array, " nodes"]

    def interpolate(self, values: Array) -> Array:
        """Return the piecewise linear interpolant of the values at the marked nodes, at every node."""
        fraction = self.fraction.reshape(-1, *[1] * (values.ndim - 1))
        return values[self.left] + fraction * (values[self.right] - values[self.left])


class PathGrid(NamedTuple):
    """The nodes that the paths step through.

    Attributes:
        phases: The nodes' times, as fractions of the horizon.
        output_nodes: The nodes at the times that the user asked for.
        coarse_nodes: A few evenly spread nodes, which include both ends.
        between_anchors: Brackets by the anchors, which are the output and the coarse nodes. At an anchor, a path keeps
            its state when the task changes.
        between_outputs: Brackets by the output nodes and both ends, whose times the other nodes follow.
    """

    phases: Times
    output_nodes: Int[Array, " m"]
    coarse_nodes: Int[Array, " coarse"]
    between_anchors: NodeBrackets
    between_outputs: NodeBrackets

    def times(self, output_times: Times, horizon: Scalar) -> Times:
        """Return the nodes' times, differentiable in both arguments. An output time at either end stays at that end."""
        outputs = self.output_nodes
        is_inside = (self.phases[outputs] > 0) & (self.phases[outputs] < 1)
        times = self.phases * horizon
        times = times.at[outputs].set(jnp.where(is_inside, output_times, times[outputs]))
        return self.between_outputs.interpolate(times)


def _brackets(phases: Times, marked: Array) -> NodeBrackets:
    """Return the brackets by the `marked` nodes and both ends."""
    nodes, last = jnp.arange(len(phases)), len(phases) - 1
    is_marked = (nodes % last == 0).at[marked].set(True)
    left = jax.lax.cummax(jnp.where(is_marked, nodes, 0))
    right = jnp.append(jax.lax.cummin(jnp.where(is_marked, nodes, last), reverse=True)[1:], last)
    return NodeBrackets(left, right, (phases - phases[left]) / jnp.maximum(phases[right] - phases[left], 1e-30))


@quickly_compiled
def path_grid(output_times: Times, horizon: Scalar) -> tuple[PathGrid, TimeSteps]:
    """Return a grid through the output times, and its steps. They fill whole chunks, and the last has no length."""
    chunk_count = -(-(PATH_NODES + len(output_times)) // CHUNK_STEPS)
    knots = graded_knots(chunk_count * CHUNK_STEPS - len(output_times) - 1, PATH_LAYER, PATH_LAYER)
    knot_phases = jnp.asarray(knots, float)
    output_phases = jnp.where(output_times < (1 - 1e-6) * horizon, output_times / horizon, 1).clip(0)
    phases = jnp.append(knot_phases, output_phases)
    order = jnp.argsort(phases)
    phases, ranks = phases[order], jnp.argsort(order)

    output_nodes = ranks[len(knots) :]
    coarse_nodes = ranks[np.abs(knots - np.linspace(0, 1, COARSE_NODES)[:, None]).argmin(axis=1)]
    between_anchors = _brackets(phases, jnp.append(output_nodes, coarse_nodes))
    grid = PathGrid(phases, output_nodes, coarse_nodes, between_anchors, _brackets(phases, output_nodes))

    next_phases = jnp.append(phases[1:], 1)
    numbers = jnp.arange(len(phases))
    return grid, TimeSteps(
        numbers, horizon * phases, horizon * (next_phases - phases), 0 * numbers, phases, next_phases
    )


def centred_differences(values: Array) -> Array:
    """Return half the change from the entry before to the one after. For times, these are the trapezoid weights."""
    return (jnp.concatenate([values[1:], values[-1:]]) - jnp.concatenate([values[:1], values[:-1]])) / 2
