"""Clamped cubic B-splines in time.

    value(t) = sum_i B_i(t) node_i

The basis functions B_i are given by the knots, and the *nodes* are the control points. There are two more nodes than
knots, and the first and last nodes are the values at the two ends. A *rate* is a derivative in time.
"""

from typing import Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import namespace

# A cubic spline depends on this many nodes in each interval between two knots.
SPLINE_ORDER: Final = 4
# A rate is averaged over this many nodes to either side. With far fewer the average would follow the nodes' noise, and
# with far more it would no longer be near the local rate.
AVERAGING_NODES = 4


def node_times(knots: Any) -> Any:
    """Return Greville's abscissae, which are the times that the nodes mostly govern."""
    padded = namespace(knots).pad(knots, 2, mode="edge")
    return (padded[:-2] + padded[1:-1] + padded[2:]) / 3


def interval_at(t: Scalar, knots: Times) -> Array:
    """Return the index of the interval that holds `t`. The empty intervals that padding adds are never chosen."""
    return jnp.sum((knots[1:-1] <= t) & (knots[1:-1] < knots[-1]))


def _basis(t: Array, knots: list[Array]) -> Float[Array, "... 4"]:
    """Return the four B-splines that are not zero at `t`, by de Boor's recurrence on the six `knots` around it."""
    values: list[Any] = [1.0]
    for degree in (1, 2, 3):
        ramps = [(t - knots[3 - degree + i]) / (knots[3 + i] - knots[3 - degree + i]) for i in range(degree)]
        falling = [(1 - ramp) * value for ramp, value in zip(ramps, values, strict=True)]
        rising = [ramp * value for ramp, value in zip(ramps, values, strict=True)]
        values = [down + up for down, up in zip([*falling, 0], [0, *rising], strict=True)]
    return jnp.stack(values, axis=-1)


def _basis_and_rates(t: Array, knots: list[Array]) -> tuple[Array, Array]:
    return jax.jvp(lambda t: _basis(t, knots), (t,), (jnp.ones_like(t),))


def basis_at(t: Scalar, knots: Times) -> tuple[Array, Array, Array]:
    """Return the interval that holds `t`, and the weights of its four nodes in the value and in the rate there."""
    interval = interval_at(t, knots)
    nearby_knots = jax.lax.dynamic_slice_in_dim(jnp.pad(knots, 2, mode="edge"), interval, 6)
    return interval, *_basis_and_rates(t, list(nearby_knots))


def spline_stencil(knots: Times, fractions: Float[Array, "intervals points"]) -> tuple[Array, Array, Array]:
    """Return the times at these fractions of each interval, and its four nodes' weights in the value and the rate."""
    padded = jnp.pad(knots, 2, mode="edge")
    intervals = len(knots) - 1
    t = knots[:-1, None] + fractions * jnp.diff(knots)[:, None]
    return t, *_basis_and_rates(t, [padded[first : first + intervals, None] for first in range(6)])


def gather_from_nodes(weights: Float[Array, "intervals points 4"], nodes: Array) -> Array:
    """Return the weighted sums of the `nodes` at each of a stencil's times."""
    intervals = len(weights)
    flat = nodes.reshape(len(nodes), 1, -1)
    values = sum(weights[..., i, None] * flat[i : i + intervals] for i in range(weights.shape[-1]))
    return jnp.reshape(values, (-1, *nodes.shape[1:]))


def scatter_to_nodes(weights: Float[Array, "intervals points 4"], values: Array) -> Array:
    """Add `values` at a stencil's times onto the nodes. It is the transpose of `gather_from_nodes`."""
    flat = values.reshape(*weights.shape[:2], -1)
    points, width = weights.shape[1:]
    terms = (sum(weights[:, p, i, None] * flat[:, p] for p in range(points)) for i in range(width))
    nodes = sum(jnp.pad(term, [(i, width - 1 - i), (0, 0)]) for i, term in enumerate(terms))
    return jnp.reshape(nodes, (-1, *values.shape[1:]))


def locally_averaged_rates(nodes: Array, knots: Times) -> Array:
    """Return, for each interval, the mean rate over the nodes around it."""
    middle = np.arange(len(knots) - 1) + 1
    first = np.maximum(middle - AVERAGING_NODES, 0)
    last = np.minimum(middle + 1 + AVERAGING_NODES, len(nodes) - 1)
    times = node_times(knots).reshape(-1, *[1] * (nodes.ndim - 1))
    return (nodes[last] - nodes[first]) / (times[last] - times[first])
