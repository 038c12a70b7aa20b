"""Gaussians of places and velocities that move along Hermite splines, which is the form that descent works on.

A stream's state is `frame [1, z]`, for a standard normal `z`, and its frame is triangular:

    x = m + L z1,    v = m' + L' z1 + M z2.

So `m` and `L` are cubic between the knots, and `M` is linear. For `x' = v`, the two halves of `z` must turn into each
other at the rate `L^-1 M`. The frames themselves then need not turn, however tightly a stream is held.
"""

import operator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.streams.bridges import Moving, Transition
from nfist_jax.streams.curves import Frames, Matrices, links_between, moving
from nfist_jax.streams.inertial_bridges import InertialBridges, implicit_step
from nfist_jax.streams.inertial_metric import InertialMetric, Parts, inertial_metric, parts_of

FLATTEST = 2e-6


def hermite(first: Parts, last: Parts, span: Any, share: Any, horizon: Any) -> tuple[Parts, Parts]:
    """The parts at this `share` of an interval, and their rates. They are linear in those at its two ends."""
    (place, velocity, sway), (places, velocities, sways) = first, jax.tree.map(operator.sub, last, first)
    bend = places / (span * horizon) - velocity - velocities / 2
    place = place + span * horizon * share * (velocity + share * (velocities / 2 + (3 - 2 * share) * bend))
    velocity, sway = velocity + share * (velocities + 6 * (1 - share) * bend), sway + share * sways
    rate = (velocities + 6 * (1 - 2 * share) * bend) / span
    return Parts(place, velocity, sway), Parts(horizon * velocity, rate, sways / span + 0 * sway)


def _with_flow(parts: Parts, rates: Parts, horizon: Any) -> tuple[Frames, Frames]:
    """The frames, and the velocity of the probability flow as a map of `[1, z]`, in which `z` turns too."""
    place, velocity, sway = parts
    turning = horizon * matmul(_inverse(place[..., 1:]), sway)
    pressure = namespace(place).concatenate([0 * place[..., :1], matmul(sway, turning.mT)], axis=-1)
    flow = Parts(rates.place, rates.velocity - pressure, rates.sway + matmul(velocity[..., 1:], turning))
    return parts.frames(), flow.frames(horizon * sway)


def _inverse(factors: Any) -> Any:
    return np.linalg.inv(factors) if namespace(factors) is np else linalg.factor_inverse(factors)


class InertialCurves(NamedTuple):
    """The frames at the `knots`, and the `stiffness` there, as in `Curves`."""

    nodes: Frames
    knots: Times
    stiffness: Matrices
    horizon: Scalar

    @property
    def shape(self) -> tuple[int, ...]:
        return self.nodes.shape[-4:-1]

    @property
    def times(self) -> Times:
        return self.knots

    def at(self, t: Scalar, rest: Scalar, noise: Scalar) -> Moving:
        interval = jnp.sum((self.knots[1:-1] <= t) & (self.knots[1:-1] < self.knots[-1]))
        (first, last), (begin, end) = (jax.lax.dynamic_slice_in_dim(each, interval, 2) for each in self[:2])
        found = hermite(parts_of(first), parts_of(last), end - begin, (t - begin) / (end - begin), self.horizon)
        now = moving(*_with_flow(*found, self.horizon))
        # A stream that a corner has pressed flat must still have a factor in float32.
        return now._replace(covs=now.covs * (1 + FLATTEST * jnp.eye(self.shape[-1])))

    def parts_within(self, shares: Any) -> tuple[Parts, Parts]:
        """With their rates, at these `shares` of each interval, `(intervals, points)`."""
        spans = namespace(self.nodes).diff(self.knots)[:, None]
        spans, shares = (each[..., None, None, None, None] for each in (spans, shares))
        return hermite(parts_of(self.nodes[:-1, None]), parts_of(self.nodes[1:, None]), spans, shares, self.horizon)

    def within(self, shares: Any) -> tuple[Frames, Frames]:
        """The frames and the flow's velocity at those times, in turn."""
        found = _with_flow(*self.parts_within(shares), self.horizon)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *self.nodes.shape[1:]), found)

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> Transition:
        return implicit_step(self, before, after, noise)

    def metric(self, *, has_free_end: bool, curvatures: Matrices | None = None) -> InertialMetric:
        return inertial_metric(self.knots, self.horizon, self.stiffness, has_free_end, curvatures)

    def pull_towards(self, moves: Frames) -> Frames:
        return links_between(self.knots)[1][:, None, None, None, None] * matmul(self.stiffness, moves)

    def bowed(self, ways: Any) -> Self:
        """With each stream's mean moved half way through by its place in `ways`, `(k, b, r)`."""
        xp, t = namespace(self.nodes), np.pi * self.knots[:, None, None, None]
        ways = ways[..., : self.shape[-1] // 2]
        means = xp.concatenate([xp.sin(t) ** 2 * ways, np.pi / self.horizon * xp.sin(2 * t) * ways], axis=-1)
        return self._replace(nodes=self.nodes + means[..., None] * (np.arange(self.nodes.shape[-1]) == 0))

    def halved(self) -> Self:
        """The same, with twice the intervals. It takes NumPy's arrays."""
        shares = np.tile([0, 0.5], (len(self.knots) - 1, 1))
        nodes: Any = np.concatenate([self.within(shares)[0], self.nodes[-1:]])
        knots: Any = np.append(self.knots[:-1, None] + shares * np.diff(self.knots)[:, None], 1)
        return self._replace(nodes=nodes, knots=knots, stiffness=0 * nodes[..., 1:])

    def retimed(self, horizon: Scalar) -> Self:
        """Through the same places, in another time."""
        place, velocity, sway = parts_of(self.nodes)
        return self._replace(nodes=Parts(place, self.horizon / horizon * velocity, sway).frames(), horizon=horizon)


def _rotations(spins: Any, knots: Any) -> Any:
    """From the identity, at these antisymmetric rates."""
    xp, eye = namespace(spins), np.eye(spins.shape[-1], dtype=spins.dtype)
    halves = (spins[1:] + spins[:-1]) * xp.diff(knots)[:, None, None, None, None] / 4
    steps = _inverse(eye - halves) @ (eye + halves)
    turns = xp.concatenate([eye + 0 * spins[:1], steps])
    for reach in (2**power for power in range(len(steps).bit_length())):
        turns = xp.concatenate([turns[:reach], turns[reach:] @ turns[:-reach]])
    return turns


def inertial_curves_along(bridges: InertialBridges, knots: Any, noise: Any) -> InertialCurves:
    """Splines that follow closed-form bridges. It takes NumPy's arrays or JAX's."""
    xp, t, dim = namespace(bridges.cross), knots[:, None, None, None, None], bridges.shape[-1]
    now = bridges.at(t, 1 - t, noise)
    factors = linalg.cholesky(now.covs)
    back = np.linalg.inv(factors) if xp is np else linalg.definite_inverse(factors)[0]
    # Cholesky's factors keep their shape, while the bridge's own turn within the places and within the velocities.
    is_within = np.triu(np.kron(np.eye(2), np.ones((dim // 2, dim // 2))), 1) > 0
    spins = xp.where(is_within, back @ now.fluxes @ back.mT, 0)
    factors = factors @ _rotations(spins - spins.mT, knots)
    return InertialCurves(xp.concatenate([now.means[..., None], factors], axis=-1), knots, 0 * factors, bridges.horizon)


def standard_moves(nodes: Frames, moves: Frames, slack: float) -> Array:
    """In the streams' own stds. The velocity that goes with a change of place counts only by the share `slack`."""
    (place, _, sway), (places, velocities, sways) = parts_of(nodes), parts_of(moves)
    in_places, in_velocities = _inverse(place[..., 1:]), _inverse(sway)
    found = matmul(in_places, places), slack * matmul(in_velocities, velocities), matmul(in_velocities, sways)
    return Parts(*found).frames()
