"""Streams: a mixture of Gaussians that move. Its density, score and velocity are closed-form, and its ends are exact.

Each stream obeys its own continuity equation, so the mixture does too, with the streams' velocities weighed by their
shares of the density. Points are carried by integrating that velocity.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Point, Points, Scalar, Times, in_batches
from nfist_jax.flow.base import Fields, Flow, Mapped, Sweep
from nfist_jax.flow.bridges import Bends, Bridges, Moving, bent
from nfist_jax.flow.curves import splines
from nfist_jax.flow.integrator import integrate
from nfist_jax.measures import Measure

Columns = Float[Array, "d n"]
Each = Float[Array, "k n"]

# One step's error, as a share of the streams' stds.
TOLERANCE = 2e-5


def _mixed(shares: Each, values: Float[Array, "k b r n"]) -> Columns:
    """A block that all the streams share has one entry."""
    values = values.reshape(len(values), -1, values.shape[-1])
    return values[0] if len(values) == 1 else jnp.sum(shares[:, None] * values, axis=0)


class Instant(NamedTuple):
    """The streams at one time, in their own coordinates. The `blocks` cover consecutive axes."""

    log_weights: Float[Array, " k"]
    blocks: tuple[Moving, ...]

    def _cut(self, x: Columns) -> list[Float[Array, "b r n"]]:
        stops = [sum(block.means[0].size for block in self.blocks[:index]) for index in range(1, len(self.blocks))]
        pieces = zip(jnp.split(x, stops), self.blocks, strict=True)
        return [piece.reshape(*block.means.shape[1:], -1) for piece, block in pieces]

    def each(self, x: Columns) -> tuple[Each, list[Array], list[Array]]:
        """For each stream: its weighted log-density, and block by block its velocity and its score."""
        logs, velocities, scores = self.log_weights[:, None], [], []
        for block, piece in zip(self.blocks, self._cut(x), strict=True):
            offsets = block.means[..., None] - piece
            score = linalg.inverse(block.covs) @ offsets
            volume = jnp.sum(linalg.log_det(block.covs), axis=1) + block.means[0].size * jnp.log(2 * jnp.pi)
            logs = logs - (jnp.sum(offsets * score, axis=(1, 2)) + volume[:, None]) / 2
            velocities.append(block.velocities[..., None] - block.fluxes @ score)
            scores.append(score)
        return logs, velocities, scores

    def fields(self, x: Columns) -> tuple[Columns, Columns, Float[Array, " n"]]:
        logs, *fields = self.each(x)
        log_density = jax.nn.logsumexp(logs, axis=0)
        shares = jax.nn.softmax(logs, axis=0)
        velocity, score = (jnp.concatenate([_mixed(shares, block) for block in field]) for field in fields)
        return velocity, score, log_density

    def draws(self, normals: Columns, levels: Float[Array, " n"]) -> tuple[Columns, Each]:
        """Points from standard normals and uniform levels, and which stream each belongs to."""
        edges = jnp.cumsum(jnp.exp(self.log_weights))
        chosen = jnp.sum(edges[:-1, None] <= levels * edges[-1] * (1 - 1e-6), axis=0)
        members = (jnp.arange(len(edges))[:, None] == chosen).astype(float)
        pieces = zip(self.blocks, self._cut(normals), strict=True)
        points = [_mixed(members, each.means[..., None] + linalg.cholesky(each.covs) @ z) for each, z in pieces]
        return jnp.concatenate(points), members

    def by_stream(self, name: str) -> Float[Array, "k d"]:
        """Each stream's `means` or `velocities`, or the diagonal of its `covs`."""
        blocks = (getattr(block, name) for block in self.blocks)
        rows = (each if each.ndim == 3 else jnp.diagonal(each, axis1=2, axis2=3) for each in blocks)
        return jnp.concatenate([jnp.zeros((len(self.log_weights), 1)) + row.reshape(len(row), -1) for row in rows], 1)


def balanced_noise(key: PRNGKeyArray, dim: int, count: int, *batch: int) -> tuple[Array, Array]:
    """For `Instant.draws`: mirrored pairs of normals, at evenly spaced levels."""
    half = -(-count // 2)
    uniform = jax.random.uniform(key, (*batch, dim + 1, half), minval=1e-7)
    normals, levels = jax.scipy.special.ndtri(uniform[..., 1:, :]), (jnp.arange(half) + uniform[..., 0, :1]) / half
    return jnp.concatenate([normals, -normals], axis=-1), jnp.concatenate([levels, levels], axis=-1)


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
            velocity, score, log_density = now.fields(self.own(y))
            return Fields(self.outer(velocity), self.outer(score), log_density)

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
            logs = jax.vmap(lambda u, x: self.within(leg, *_shares(u)).fields(x)[2])(angles, jnp.stack([x, moved]))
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
    return pace * now.fields(x)[0], TOLERANCE * stds[:, None]
