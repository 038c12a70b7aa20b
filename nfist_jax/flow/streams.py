"""Streams: a mixture of Gaussians that move. Its density, score and velocity are closed-form, and its ends are exact.

Each stream obeys its own continuity equation, so the mixture does too, with the streams' velocities weighed by their
shares of the density. Points are carried by integrating that velocity.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times, in_batches
from nfist_jax.flow.base import Fields, Flow, Mapped, Sweep
from nfist_jax.flow.bridges import Bends, Bridges, bent
from nfist_jax.flow.curves import splines
from nfist_jax.flow.instant import Columns, Instant, balanced_noise
from nfist_jax.flow.integrator import integrate
from nfist_jax.measures import Measure

# One step's error, as a share of the streams' stds.
TOLERANCE = 2e-5


class Streams(Flow):
    """The streams run through one or more legs, between the times `stops`, and are drawn anew for each.

    Their coordinates are from `origin`, along the rows of `basis` if there is one. `noise` is gamma times the horizon.
    `prices` are what the unbent streams cost. `weights` holds the bends of each block, on splines through `knots`.
    """

    weights: tuple[Bends, ...] | None
    log_weights: Float[Array, "legs k"]
    blocks: tuple[Bridges, ...]
    prices: Float[Array, "legs k"]
    stops: Float[Array, " legs+1"]
    noise: Scalar
    origin: Point
    basis: Float[Array, "d d"] | None
    knots: Times | None = None

    pins_gaussians = True

    @property
    def time_knots(self) -> Times | None:
        return self.knots

    @property
    def width(self) -> int:
        """How many numbers one point needs while it is evaluated."""
        return sum(block.start.means[0].size for block in self.blocks)

    def moved(self, offset: Point) -> Self:
        return self._replace(origin=self.origin + offset)

    def own(self, y: Points) -> Columns:
        return (y - self.origin).T if self.basis is None else self.basis @ (y - self.origin).T

    def outer(self, vectors: Columns) -> Points:
        return vectors.T if self.basis is None else vectors.T @ self.basis

    def within(self, leg: Int[Array, ""] | int, t: Scalar, rest: Scalar) -> Instant:
        """At the share `t` of a leg, with rates in that same time."""
        noise = self.noise * (self.stops[leg + 1] - self.stops[leg])
        blocks = [block.at(t, rest, noise) for block in jax.tree.map(lambda leaf: leaf[leg], self.blocks)]
        if self.weights is not None and (knots := self.knots) is not None:
            basis, slopes = jax.jvp(lambda t: splines(t, knots), (t,), (jnp.ones_like(t),))
            blocks = [bent(*pair, basis, slopes) for pair in zip(blocks, self.weights, strict=True)]
        return Instant(self.log_weights[leg], tuple(blocks))

    def at(self, t: Scalar) -> Instant:
        leg = jnp.sum(self.stops[1:-1] <= t) if len(self.stops) > 2 else 0
        first, last = self.stops[leg], self.stops[leg + 1]
        now = self.within(leg, (t - first) / (last - first), jnp.maximum(last - t, 0) / (last - first))
        pace = 1 / (last - first)
        blocks = (each._replace(velocities=pace * each.velocities, fluxes=pace * each.fluxes) for each in now.blocks)
        return now._replace(blocks=tuple(blocks))

    def fields(self, initial: Measure | None, y: Points, t: Scalar) -> Fields:
        now = self.at(t)

        def some(y: Points) -> Fields:
            shares, log_density = now.shares(x := self.own(y))
            return Fields(self.outer(now.blend(x, shares, 1, 0)), self.outer(now.blend(x, shares, 0, 1)), log_density)

        return in_batches(some, y, self.width)

    def log_density(self, initial: Measure | None, y: Points, t: Scalar) -> Float[Array, " n"]:
        return self.fields(initial, y, t).log_density

    def score(self, initial: Measure | None, y: Points, t: Scalar) -> Points:
        return self.fields(initial, y, t).scores

    def log_start(self, initial: Measure | None, x: Points) -> Float[Array, " n"]:
        return self.log_density(initial, x, jnp.zeros(()))

    def particles(self, initial: Measure | None, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        y = self.origin + self.outer(self.at(t).draws(*balanced_noise(key, len(self.origin), count))[0])
        return y, self.log_density(initial, y, t)

    def _carry(self, y: Points, start: Scalar, end: Scalar, *, backward: bool = False) -> Mapped:
        """Through each leg's part of the way, which may be empty. The log-determinant is the ratio of densities."""

        def through(state: tuple[Columns, Array], leg: Array) -> tuple[tuple[Columns, Array], None]:
            (x, log_det), first, last = state, self.stops[leg], self.stops[leg + 1]
            ends = (_angle((t - first) / (last - first)) for t in (start, end))
            before, after = angles = jnp.stack(list(ends))
            moved = integrate(_rate, (self, leg), x, before, after)
            logs = jax.vmap(lambda u, x: self.within(leg, *_shares(u)).shares(x)[1])(angles, jnp.stack([x, moved]))
            return (moved, log_det + logs[0] - logs[1]), None

        def some(y: Points) -> Mapped:
            x, legs = self.own(y), jnp.arange(len(self.stops) - 1)
            moved, log_det = jax.lax.scan(through, (x, jnp.zeros(len(y))), legs, reverse=backward)[0]
            return y + self.outer(moved - x), log_det

        return in_batches(some, y, self.width)

    def forward(self, x: Points, t: Scalar) -> Mapped:
        return self._carry(x, jnp.zeros(()), t)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._carry(y, t, jnp.zeros(()), backward=True)

    def sweep(self, initial: Measure | None, x: Points, times: Times) -> Sweep:
        """One integration passes through all the times, in order."""
        order, log_start = jnp.argsort(times), self.log_start(initial, x)

        def onward(state: tuple[Points, Scalar], t: Scalar) -> tuple[tuple[Points, Scalar], Sweep]:
            y = self._carry(*state, t)[0]
            now = self.fields(initial, y, t)
            return (y, t), Sweep(y, log_start - now.log_density, now.velocities, now.scores)

        found = jax.lax.scan(onward, (x, jnp.zeros(())), times[order])[1]
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)


def _angle(t: Scalar) -> Scalar:
    """The time `u` of the integration, with `t = sin^2(pi u / 2)`. In it, a law leaves a point at a steady rate."""
    is_inside = (t > 0) & (t < 1)
    return jnp.where(is_inside, jnp.arcsin(jnp.sqrt(jnp.where(is_inside, t, 0.5))) * 2 / jnp.pi, (t >= 1).astype(float))


def _shares(u: Scalar) -> tuple[Scalar, Scalar]:
    return jnp.sin(jnp.pi / 2 * u) ** 2, jnp.sin(jnp.pi / 2 * (1 - u)) ** 2


def _rate(parameters: tuple[Streams, Array], x: Columns, u: Scalar) -> tuple[Columns, Array]:
    streams, leg = parameters
    now = streams.within(leg, *_shares(u))
    stds = jnp.sqrt(jnp.exp(now.log_weights) @ now.by_stream("covs"))
    pace = jnp.pi * jnp.sin(jnp.pi / 2 * u) * jnp.sin(jnp.pi / 2 * (1 - u))
    return pace * now.blend(x, now.shares(x)[0], 1, 0), TOLERANCE * stds[:, None]
