"""The flow of a moving Gaussian mixture. Its density, score and velocity are closed-form, and its ends are exact.

Each stream obeys its own continuity equation, so the mixture does too, with the streams' velocities weighed by their
shares of the density. Points are carried by integrating that velocity. A stream whose weight changes adds a source.
"""

import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray

from nfist_jax.base.arrays import NUMBERS_PER_BATCH, Point, Points, Scalar, Times, in_batches
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import FEW_DRAWS, TIME_NODES
from nfist_jax.dynamics import Dynamics, dynamics_of
from nfist_jax.flow.base import CostSample, Fields, Flow, Mapped, ParticlePaths, SampleRequest, TerminalSample
from nfist_jax.measures import Cloud, Measure
from nfist_jax.streams.bridges import Bridges
from nfist_jax.streams.curves import Curves, padded_curves
from nfist_jax.streams.inertial_bridges import InertialBridges
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.instant import Columns, Instant, balanced_noise, instant_of
from nfist_jax.streams.integrator import integrate

# One step's error, as a share of the streams' stds.
TOLERANCE = 2e-5
# The end is one time among many, so it can afford the draws of this many.
END_ROWS = 4


class Streams(Flow):
    """The streams run through one or more legs, between the times `stops`, and are drawn anew for each.

    Their coordinates are from `origin`, along the rows of `basis` if there is one. The `blocks` cover consecutive axes,
    as `Bridges` or `Curves`, and all but the first are shared by the streams. With momentum there is one block, of the
    inertial kind. `noise` is gamma times the horizon.
    `costs` are those of closed-form streams. A stream's mass grows by the factor `exp(gains)` over its leg.
    """

    # They are JAX's arrays in a solution, and NumPy's in float64 while a first guess is made on the host.
    log_weights: Float[Any, "legs k"]
    blocks: tuple[Any, ...]
    costs: Float[Any, "legs k"] | None
    stops: Float[Any, " legs+1"]
    noise: Float[Any, ""]
    origin: Float[Any, " d"]
    basis: Float[Any, "d d"] | None = None
    gains: Float[Any, "legs k"] | None = None

    matches_gaussian_target = True
    kind = "streams"

    @property
    def is_closed_form(self) -> bool:
        return isinstance(self.blocks[0], Bridges | InertialBridges)

    @property
    def order(self) -> int:
        return 1 + isinstance(self.blocks[0], InertialBridges | InertialCurves)

    def dynamics(self) -> Dynamics:
        """Those that they were made for, if they have momentum. Otherwise the like over a horizon of 1."""
        horizon = self.blocks[0].horizon[0] if self.order == 2 else self.stops[-1]
        return dynamics_of(self.order, self.noise / horizon, horizon)

    def on_each_axis(self, noise: Scalar) -> Any:
        return noise if self.order == 1 else noise * (np.arange(len(self.origin)) >= len(self.origin) // 2)

    @property
    def has_growth(self) -> bool:
        return self.gains is not None

    @property
    def time_knots(self) -> Times:
        xp = namespace(self.stops)
        if not self.is_closed_form:
            knots = self.blocks[0].knots
            return knots[0] if len(knots) == 1 else self._in_every_leg(knots[:, :-1])
        shares = xp.linspace(0, 1, max((TIME_NODES // 2) // (len(self.stops) - 1), 4), endpoint=False)
        # A stream that dies out or is born changes within a small part of its leg.
        shares = xp.sin(np.pi / 2 * xp.arange(TIME_NODES // 2) / (TIME_NODES // 2)) ** 2 if self.has_growth else shares
        return self._in_every_leg(shares)

    def _in_every_leg(self, shares: Array) -> Times:
        xp = namespace(self.stops)
        return xp.append(self.stops[:-1, None] + shares * xp.diff(self.stops)[:, None], 1)

    @property
    def numbers_per_point(self) -> int:
        return sum(count * parts * rank for count, parts, rank in (block.shape for block in self.blocks))

    def leg_ends(self) -> Times:
        return self.stops

    def moved(self, offset: Point) -> Self:
        return self._replace(origin=self.origin + offset)

    def required_initial(self, initial: Measure) -> None:
        return None

    def padded(self) -> Self:
        if is_tracing() or len(self.stops) > 2 or not isinstance(self.blocks[0], Curves | InertialCurves):
            return self
        return self._replace(blocks=padded_curves(self.blocks))

    def leg(self, index: Array, *, in_any_axes: bool) -> Self:
        parts = {name: getattr(self, name) for name in ("log_weights", "blocks", "costs", "gains")}
        basis = None if in_any_axes and self.is_closed_form else self.basis
        alone = jax.tree.map(lambda leaf: leaf[index][None], parts)
        return self._replace(
            **alone, stops=np.array([0, 1], self.stops.dtype), noise=self.leg_noise(index), basis=basis
        )

    def own(self, y: Points) -> Columns:
        """Points in the streams' own coordinates."""
        return (y - self.origin).T if self.basis is None else self.basis @ (y - self.origin).T

    def outer(self, vectors: Columns) -> Points:
        """Vectors in the task's axes."""
        return vectors.T if self.basis is None else vectors.T @ self.basis

    def leg_noise(self, leg: Int[Array, ""] | int) -> Scalar:
        return self.noise * (self.stops[leg + 1] - self.stops[leg])

    def leg_blocks(self, leg: Int[Array, ""] | int) -> tuple[Any, ...]:
        return jax.tree.map(lambda leaf: leaf[leg], self.blocks)

    def leg_at(self, t: Scalar) -> tuple[Any, Scalar, Scalar]:
        """The leg that holds a time, and the shares of it that have passed and that remain."""
        leg = jnp.sum(self.stops[1:-1] <= t) if len(self.stops) > 2 else 0
        first, last = self.stops[leg], self.stops[leg + 1]
        return leg, (t - first) / (last - first), jnp.maximum(last - t, 0) / (last - first)

    def within(self, leg: Int[Array, ""] | int, t: Scalar, rest: Scalar) -> Instant:
        """At the share `t` of a leg, with rates in that same time."""
        blocks = tuple(block.at(t, rest, self.leg_noise(leg)) for block in self.leg_blocks(leg))
        logs = self.log_weights[leg]
        return instant_of(logs if self.gains is None else jax.nn.log_softmax(logs + t * self.gains[leg]), blocks)

    def at(self, t: Scalar) -> Instant:
        leg, *shares = self.leg_at(t)
        now, pace = self.within(leg, *shares), 1 / (self.stops[leg + 1] - self.stops[leg])
        blocks = (each._replace(velocities=pace * each.velocities, fluxes=pace * each.fluxes) for each in now.blocks)
        return now._replace(blocks=tuple(blocks))

    def fields(self, initial: Measure | None, y: Points, t: Scalar) -> Fields:
        now = self.at(t)

        def some(y: Points) -> Fields:
            shares, log_density = now.shares(x := self.own(y))
            return Fields(self.outer(now.blend(x, shares, 1, 0)), self.outer(now.blend(x, shares, 0, 1)), log_density)

        return in_batches(some, y, self.numbers_per_point)

    def drift(self, initial: Measure | None, y: Points, t: Scalar, noise: Scalar) -> Mapped:
        now = self.at(t)

        def some(y: Points) -> Mapped:
            shares, log_density = now.shares(x := self.own(y))
            return self.outer(now.blend(x, shares, 1, self.on_each_axis(noise))), log_density

        return in_batches(some, y, self.numbers_per_point)

    def log_density(self, initial: Measure | None, y: Points, t: Scalar) -> Float[Array, " n"]:
        return self.fields(initial, y, t).log_density

    def score(self, initial: Measure | None, y: Points, t: Scalar) -> Points:
        return self.fields(initial, y, t).scores

    def initial_log_density(self, initial: Measure | None, x: Points) -> Float[Array, " n"]:
        return self.log_density(initial, x, jnp.zeros(()))

    def growth(self, y: Points, t: Scalar) -> Float[Array, " n"]:
        if self.gains is None:
            return jnp.zeros(len(y))
        now, leg = self.at(t), self.leg_at(t)[0]
        rates = self.gains[leg] / (self.stops[leg + 1] - self.stops[leg])
        return in_batches(lambda y: rates @ now.shares(self.own(y))[0], y, self.numbers_per_point)

    def log_mass(self, t: Scalar) -> Scalar:
        """Of the whole population, over its first."""
        if self.gains is None:
            return jnp.zeros(())
        passed = jnp.clip((t - self.stops[:-1]) / jnp.diff(self.stops), 0, 1)
        return jnp.sum(jax.nn.logsumexp(self.log_weights + passed[:, None] * self.gains, axis=1))

    def particles(self, initial: Measure | None, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        y = self.origin + self.outer(self.at(t).draws(*balanced_noise(key, len(self.origin), count))[0])
        return y, self.log_density(initial, y, t)

    def starts(self, key: PRNGKeyArray, count: int) -> Points:
        """Independent draws of the law that it starts from."""
        uniform = jax.random.uniform(key, (len(self.origin) + 1, count), minval=1e-7)
        normals = jax.scipy.special.ndtri(uniform[1:])
        return self.origin + self.outer(self.at(jnp.zeros(())).draws(normals, uniform[0])[0])

    def misfit(self, laws: Sequence[Measure], key: PRNGKeyArray) -> Scalar:
        """A cloud is allowed its sampling noise, and what a mixture's fit misses of it."""

        def at_stop(law: Measure, t: Scalar) -> Scalar:
            points, ours = self.particles(None, key, FEW_DRAWS, t)
            if not isinstance(law, Cloud):
                return jnp.mean(jnp.abs(ours - law.log_density_at(points)))
            miss = jnp.abs(law.normalised_weights() @ self.log_density(None, law.points, t) - ours.mean())
            noise = ours.std() * jnp.sqrt(jnp.sum(law.normalised_weights() ** 2) + 1 / FEW_DRAWS)
            return miss - 4 * noise - 0.05 * (law.dim + 1)

        return jnp.max(jnp.array(list(map(at_stop, laws, self.stops))))

    def noisy_step(
        self, initial: Measure, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """Closed-form streams step exactly: a point follows one stream, drawn by its share. So no leg is too long.

        Curves with momentum, or of several legs, step in the same way, though not exactly.
        """
        if not self.is_closed_form and self.order == 1 and len(self.stops) == 2:
            return super().noisy_step(initial, y, leg, before, after, noise, key)
        return self.step_along_one(y, leg, before, after, noise, key)

    def step_along_one(
        self, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """Each point follows a stream that is drawn by its share there."""
        now, x = self.within(leg, before, 1 - before), self.own(y)
        steps = [block.transition(before, after, self.leg_noise(leg)) for block in self.leg_blocks(leg)]
        draws, (shares, log_density) = jax.random.normal(key, (len(y), len(x) + 1)).T, now.shares(x)
        drift, kick = now.stepped(x, shares, steps, draws[1:])
        if len(shares) > 1:
            edges = jnp.cumsum(shares, axis=0)
            chosen = jnp.sum(edges[:-1] < edges[-1] * jax.scipy.special.ndtr(draws[0]), axis=0)
            followed = now.stepped(x, jax.nn.one_hot(chosen, len(shares), axis=0), steps, draws[1:])
            # A choice has no derivative, so the streams' mean step stands in for it. Without noise there is no choice.
            kick += (noise > 0) * stop_gradient(followed[0] + followed[1] - drift - kick)
        return self.outer(drift), (noise > 0) * self.outer(kick), log_density

    def cost_sample(self, initial: Measure | None, request: SampleRequest) -> CostSample:
        """The law can be drawn from at any time, so nothing is integrated."""
        count, dim = len(request.times), len(self.origin)
        normals, levels = balanced_noise(request.key, dim, request.draws, count + END_ROWS)
        # Only a plain bridge has closed-form costs. They are all in the energy, and a lone stream's need no draws.
        is_known = self.costs is not None and not self.has_growth
        first = count if is_known and self.log_weights.shape[1] == 1 else 0
        is_even = request.needs_equal_weights | is_known | (jnp.arange(count + END_ROWS) >= count)
        rows = (each[first:] for each in (jnp.append(request.times, jnp.ones(END_ROWS)), normals, levels, is_even))
        drawn = self._over_times(functools.partial(self._drawn, self.on_each_axis(request.noise)), *rows)
        points, log_density, shares = (each[-END_ROWS:] for each in (drawn.points, drawn.log_density, drawn.weights))
        end = TerminalSample(points.reshape(-1, dim), log_density.ravel(), shares.ravel() / END_ROWS)
        if self.costs is None or not is_known:
            return jax.tree.map(lambda leaf: leaf[:count], drawn)._replace(energy_correction=None, terminal=end)
        energy = jnp.sum(jnp.exp(self.log_weights) * self.costs, axis=1) @ (1 / jnp.diff(self.stops))
        energy += 0 if first else request.durations @ drawn.energy_correction[:count]
        points = jnp.broadcast_to(self.origin, (count, 1, dim))
        return CostSample(points, jnp.zeros(points.shape[:2]), jnp.zeros_like(points), None, energy, end)

    def _over_times(self, function: Any, *inputs: Array) -> Any:
        size = max(1, 2 * NUMBERS_PER_BATCH // (self.numbers_per_point * inputs[1].shape[-1]))
        size = max(each for each in range(1, size + 1) if len(inputs[0]) % each == 0)
        return jax.lax.map(jax.checkpoint(lambda each: function(*each)), inputs, batch_size=size)

    def _drawn(self, noise: Scalar, t: Scalar, normals: Array, levels: Array, is_even: Array) -> Any:
        """Uneven draws favour light streams and far tails, since only those meet a stiff wall.

        Where streams overlap, an agent follows their mean drift. The `energy` is what that saves, as a negative cost.
        """
        now = self.at(t)
        chances = stop_gradient(jax.nn.log_softmax(now.log_weights / (2 - is_even)))
        normals, odds = _widened(normals, levels, now.blocks[0].means[0].size, is_even)
        x, members = now._replace(log_weights=chances).draws(normals, levels)
        odds *= jnp.exp(now.log_weights - chances) @ members
        shares, log_density = now.shares(x)
        points, drifts = self.origin + self.outer(x), now.blend(x, shares, 1, noise)
        growth, mass = self.growth(points, t) if self.has_growth else None, jnp.exp(self.log_mass(t))
        odds /= odds.sum()
        saved = None if self.costs is None else jnp.sum((now.blend(x, members, 1, noise) - drifts) ** 2, axis=0) @ odds
        energy = None if saved is None else -saved / 2
        return CostSample(points, log_density, self.outer(drifts), odds, energy, None, mass, growth)  # type: ignore[arg-type]

    def transport(self, x: Points, start: Scalar, end: Scalar) -> Mapped:
        """Through each leg's part of the way, which may be empty."""

        def through(state: Columns, leg: Array) -> tuple[Columns, None]:
            first, last = self.stops[leg], self.stops[leg + 1]
            angles = [_angle((t - first) / (last - first)) for t in (start, end)]
            return integrate(_rate, (self, leg), state, *angles), None

        def some(y: Points) -> Mapped:
            own, legs = self.own(y), jnp.arange(len(self.stops) - 1)
            state = jnp.pad(own, [(0, int(self.has_growth)), (0, 0)])
            state = jax.lax.scan(through, state, jnp.where(end < start, legs[::-1], legs))[0]
            return y + self.outer(state[: len(own)] - own), state[-1] if self.has_growth else jnp.zeros(len(y))

        return in_batches(some, x, self.numbers_per_point)

    def _mapped(self, x: Points, start: Scalar, end: Scalar) -> Mapped:
        """The log-determinant is the ratio of densities, beside what has grown on the way."""
        y, grown = self.transport(x, start, end)

        def level(points: Points, t: Scalar) -> Array:
            return self.log_density(None, points, t) + self.log_mass(t)

        before, after = jax.vmap(level)(jnp.stack([x, y]), jnp.stack([start, end]))
        return y, before - after + grown

    def forward(self, x: Points, t: Scalar) -> Mapped:
        return self._mapped(x, jnp.zeros(()), t)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._mapped(y, t, jnp.zeros(()))

    def particle_paths(self, initial: Measure | None, x: Points, times: Times) -> ParticlePaths:
        """One integration passes through all the times, in order. Its `log_dets` are the fall in the log-density."""
        order, log_start = jnp.argsort(times), self.initial_log_density(initial, x)

        def onward(state: tuple[Points, Scalar], t: Scalar) -> tuple[tuple[Points, Scalar], ParticlePaths]:
            y = self.transport(*state, t)[0]
            now = self.fields(initial, y, t)
            return (y, t), ParticlePaths(y, log_start - now.log_density, now.velocities, now.scores)

        found = jax.lax.scan(onward, (x, jnp.zeros(())), times[order])[1]
        return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], found)


def _widened(normals: Array, levels: Array, rank: int, is_even: Array) -> tuple[Array, Array]:
    """Every other pair of draws, spread wider in the dense block, and weights that undo that."""
    widening, pairs = 1 + ~is_even / rank**0.5, jnp.arange(len(levels)) % (len(levels) // 2)
    is_wide = (pairs + (levels[0] * 1e4).astype(int)) % 2 == 0
    normals = normals * jnp.where(is_wide & (jnp.arange(len(normals))[:, None] < rank), widening, 1)
    squares = jnp.sum(normals[:rank] ** 2, axis=0)
    return normals, jax.nn.sigmoid(rank * jnp.log(widening) - squares * (1 - widening**-2) / 2)


def _angle(t: Scalar) -> Scalar:
    """The time `u` of the integration, with `t = sin^2(pi u / 2)`. In it, a law leaves a point at a steady rate."""
    is_inside = (t > 0) & (t < 1)
    return jnp.where(is_inside, jnp.arcsin(jnp.sqrt(jnp.where(is_inside, t, 0.5))) * 2 / jnp.pi, (t >= 1).astype(float))


def _rate(parameters: tuple[Streams, Array], state: Columns, u: Scalar) -> tuple[Columns, Array]:
    """Where streams grow, the state's last row is the log of each point's descendants."""
    (streams, leg), early, late = parameters, jnp.sin(jnp.pi / 2 * u), jnp.sin(jnp.pi / 2 * (1 - u))
    now, x = streams.within(leg, early**2, late**2), state[: len(streams.origin)]
    shares = now.shares(x)[0]
    rates, scales = now.blend(x, shares, 1, 0), jnp.sqrt(jnp.exp(now.log_weights) @ now.by_stream("covs"))
    if streams.gains is not None:
        rates, scales = jnp.vstack([rates, streams.gains[leg] @ shares]), jnp.append(scales, 10.0)
    return jnp.pi * early * late * rates, TOLERANCE * scales[:, None]
