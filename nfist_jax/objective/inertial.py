"""What a step of descent does differently with momentum: its times, its gradient in the nodes, and its stiffness.

In the frames of `inertial_curves`, a stream that is alone needs the control

    u = m'' + (L'' - M M^T L^-T) z1 + (M' + L' L^-1 M - gamma M^-T) z2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times, computed_once
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.curves import Frames, Matrices, as_frames
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.inertial_metric import Parts, parts_of

GAUSS_POINTS = 3


class Pairs(NamedTuple):
    """Two times in each interval, mirrored about its middle, so that a steady force such as gravity adds no noise."""

    durations: Float[Array, " times"]
    shares: Float[Array, "intervals 2"]

    @property
    def spans(self) -> Float[Array, "intervals 2 2"]:
        return self.durations.reshape(-1, 2, 1) * jnp.stack([1 - self.shares, self.shares], axis=-1)


def pairs_in(knots: Times, shares: Float[Array, "intervals 1"]) -> tuple[Times, Pairs]:
    """The times, and how they stand for the intervals."""
    pairs = Pairs(jnp.repeat(jnp.diff(knots) / 2, 2), jnp.hstack([shares / 2, 1 - shares / 2]))
    return (knots[:-1, None] + pairs.shares * jnp.diff(knots)[:, None]).ravel(), pairs


def _squares(matrices: Array) -> Array:
    return matrices.reshape(*matrices.shape[:3], -1) ** 2 @ jnp.ones(matrices[0, 0, 0].size)


def on_inertial_nodes(
    curves: InertialCurves, times: Pairs, noise: Scalar, on_frames: Frames, on_drifts: Frames, shares: Array
) -> tuple[Frames, Array, Array]:
    """The gradient of the sampled costs, plus these `shares` of each stream's cost alone. That cost, and its holding.

    The sampled gradients are for each unit of the horizon's share. The cost alone is integrated by Gauss's rule.
    """
    places, weights = (jnp.asarray(each, float) for each in np.polynomial.legendre.leggauss(GAUSS_POINTS))
    points = jnp.hstack([times.shares, jnp.tile((places + 1) / 2, (len(times.shares), 1))])
    durations = jnp.diff(curves.knots)[:, None] * jnp.append(jnp.zeros(2), weights / 2)
    found, on_nodes = jax.vjp(lambda nodes: curves._replace(nodes=nodes).parts_within(points), curves.nodes)
    (place, velocity, sway), rates = jax.tree.map(computed_once, found)

    back, sway_back = (computed_once(linalg.factor_inverse(each)) for each in (place[..., 1:], sway))
    turning, holding = computed_once(curves.horizon * matmul(back, sway)), noise * sway_back.mT
    first = computed_once(rates.velocity - as_frames(matmul(sway, turning.mT)))
    second = computed_once(rates.sway + matmul(velocity[..., 1:], turning) - holding)

    def sampled(forces: Frames) -> Parts:
        forces = (times.durations[:, None, None, None, None] * forces).reshape(-1, 2, *forces.shape[1:])
        return parts_of(jnp.pad(forces, [(0, 0), (0, GAUSS_POINTS), *[(0, 0)] * 4]))

    on_parts, pushes, own = (
        sampled(on_frames),
        sampled(on_drifts),
        (durations[..., None] * shares)[..., None, None, None],
    )
    on_first, on_second = computed_once(pushes.velocity + own * first), computed_once(pushes.sway + own * second)
    on_turning = matmul(velocity[..., 1:].mT, on_second) - matmul(on_first[..., 1:].mT, sway)
    through_back = computed_once(matmul(back.mT, computed_once(on_turning)))
    on_sway = curves.horizon * through_back - matmul(on_first[..., 1:], turning)
    on_sway += matmul(holding, computed_once(matmul(on_second.mT, sway_back.mT)))
    on_parts = Parts(
        on_parts.place - as_frames(matmul(through_back, turning.mT)),
        on_parts.velocity + as_frames(matmul(on_second, turning.mT)),
        on_parts.sway + on_sway,
    )
    (gradient,) = on_nodes(jax.tree.map(computed_once, (on_parts, Parts(0 * on_first, on_first, on_second))))
    alone, held = (
        jnp.tensordot(durations, each, 2) / 2 for each in (_squares(first) + _squares(second), _squares(holding))
    )
    return gradient, alone, held


def narrowness(curves: InertialCurves, noise: Scalar) -> Matrices:
    """About the Hessian of a stream's cost alone in its frames, beyond the bi-Laplacian."""
    (place, velocity, sway), horizon = parts_of(curves.nodes), curves.horizon
    back, sway_back = linalg.factor_inverse(place[..., 1:]), linalg.factor_inverse(sway)
    turning, opening = (horizon * matmul(each, back) for each in (sway, velocity[..., 1:]))
    squared, damping = matmul(turning.mT, turning), noise * matmul(sway_back.mT, sway_back)
    on_places = 3 * matmul(squared, squared) / horizon**2
    on_velocities = 4 * matmul(turning, turning.mT) + 2 * matmul(damping, damping) + matmul(opening.mT, opening)
    return Parts(on_places, 0 * on_places, on_velocities).frames()
