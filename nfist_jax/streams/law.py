"""The law of streams through time, whose density, score and velocity are closed-form.

    p_t(x) = sum_k w_k(t) N(x; m_k(t), S_k(t)),    w_k(t) proportional to w_k(0) exp(t g_k) within a leg.

Each stream obeys its own continuity equation. So the mixture does too, with the streams' velocities weighted by their
responsibilities r_k(x). The streams' log-growths g_k add a source, at the rate sum_k r_k(x) g_k.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from nfist_jax.base.arrays import Points, Scalar, in_batches
from nfist_jax.dynamics import Dynamics, dynamics_of
from nfist_jax.flow.base import Fields, Flow, Mapped
from nfist_jax.measures import Measure
from nfist_jax.streams.bridges import Bridges
from nfist_jax.streams.inertial_bridges import InertialBridges
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.moving_mixture import MovingMixture, PointColumns, moving_mixture_of

LegIndex = Int[Array, ""] | int


class StreamLaw(Flow):
    """The arrays of `Streams`, and what they give in closed form at any time.

    Attributes:
        log_weights: The streams' log-weights at the start of each leg. Each leg has its own streams.
        blocks: `Bridges` or `Curves` on consecutive axes, with a leading entry for each leg. All but the first are
            shared by the streams. With momentum there is one block, of the inertial kind.
        costs: The control costs of closed-form streams, or `None`.
        stops: The phases at which the legs begin and end.
        noise: Gamma times the horizon.
        origin: The origin of the streams' coordinates.
        basis: The axes of the streams' coordinates, as rows, or `None` if they are the task's.
        gains: The log of the factor by which each stream's mass grows over its leg, or `None`.
    """

    # They are JAX's arrays in a solution, and NumPy's in float64 while a first guess is made on the host.
    log_weights: Float[Any, "legs k"]
    blocks: tuple[Any, ...]
    costs: Float[Any, "legs k"] | None
    stops: Float[Any, " legs+1"]
    noise: Float[Any, ""]
    origin: Float[Any, " d"]
    basis: Float[Any, "d d"] | None = None
    log_growths: Float[Any, "legs k"] | None = None

    @property
    def is_closed_form(self) -> bool:
        return isinstance(self.blocks[0], Bridges | InertialBridges)

    @property
    def order(self) -> int:
        """The order of the dynamics, which is 2 with momentum."""
        return 2 if isinstance(self.blocks[0], InertialBridges | InertialCurves) else 1

    @property
    def has_growth(self) -> bool:
        return self.log_growths is not None

    @property
    def numbers_per_point(self) -> int:
        return sum(streams * groups * axes for streams, groups, axes in (block.shape for block in self.blocks))

    def dynamics(self) -> Dynamics:
        """Return the dynamics that the streams were made for. In first order they are scaled to a horizon of 1."""
        horizon = self.blocks[0].horizon[0] if self.order == 2 else self.stops[-1]
        return dynamics_of(self.order, self.noise / horizon, horizon)

    def noise_per_axis(self, noise: Scalar) -> Any:
        """Return the noise on each axis of a state. With momentum, it is zero on the positions."""
        if self.order == 1:
            return noise
        is_velocity = np.arange(len(self.origin)) >= len(self.origin) // 2
        return noise * is_velocity

    def to_stream_coordinates(self, y: Points) -> PointColumns:
        """Return points as columns, in the streams' coordinates."""
        return (y - self.origin).T if self.basis is None else self.basis @ (y - self.origin).T

    def to_task_axes(self, vectors: PointColumns) -> Points:
        """Return vectors as rows, in the task's axes. To get points, add the origin."""
        return vectors.T if self.basis is None else vectors.T @ self.basis

    def leg_duration(self, leg: LegIndex) -> Scalar:
        """Return the fraction of the horizon that a leg takes."""
        return self.stops[leg + 1] - self.stops[leg]

    def leg_noise(self, leg: LegIndex) -> Scalar:
        """Return gamma times the time that a leg takes."""
        return self.noise * self.leg_duration(leg)

    def leg_blocks(self, leg: LegIndex) -> tuple[Any, ...]:
        return jax.tree.map(lambda leaf: leaf[leg], self.blocks)

    def _leg_at(self, t: Scalar) -> tuple[LegIndex, Scalar, Scalar]:
        """Return the leg that holds a time, and the fractions of it that have passed and that remain."""
        leg = jnp.sum(self.stops[1:-1] <= t) if len(self.stops) > 2 else 0
        first, last = self.stops[leg], self.stops[leg + 1]
        return leg, (t - first) / (last - first), jnp.maximum(last - t, 0) / (last - first)

    def at_leg_phase(self, leg: LegIndex, phase: Scalar, remaining: Scalar | None = None) -> MovingMixture:
        """Return the mixture at a phase of a leg, with rates per unit of that phase.

        `remaining` is `1 - phase`, for a caller that knows it more precisely than float32 can subtract.
        """
        if remaining is None:
            remaining = 1 - phase
        blocks = tuple(block.at(phase, remaining, self.leg_noise(leg)) for block in self.leg_blocks(leg))
        log_weights = self.log_weights[leg]
        if self.log_growths is not None:
            log_weights = jax.nn.log_softmax(log_weights + phase * self.log_growths[leg])
        return moving_mixture_of(log_weights, blocks)

    def at(self, t: Scalar) -> MovingMixture:
        """Return the mixture at a phase of the whole horizon, with rates per unit of that phase."""
        leg, phase, remaining = self._leg_at(t)
        mixture = self.at_leg_phase(leg, phase, remaining)
        speed = 1 / self.leg_duration(leg)
        blocks = tuple(
            block._replace(velocities=speed * block.velocities, fluxes=speed * block.fluxes) for block in mixture.blocks
        )
        return mixture._replace(blocks=blocks)

    def fields(self, initial: Measure | None, y: Points, t: Scalar) -> Fields:
        mixture = self.at(t)

        def on_batch(y: Points) -> Fields:
            x = self.to_stream_coordinates(y)
            responsibilities, log_density = mixture.responsibilities(x)
            velocities = self.to_task_axes(mixture.velocity(x, responsibilities))
            return Fields(velocities, self.to_task_axes(mixture.score(x, responsibilities)), log_density)

        return in_batches(on_batch, y, self.numbers_per_point)

    def drift(self, initial: Measure | None, y: Points, t: Scalar, noise: Scalar) -> Mapped:
        mixture = self.at(t)

        def on_batch(y: Points) -> Mapped:
            x = self.to_stream_coordinates(y)
            responsibilities, log_density = mixture.responsibilities(x)
            return self.to_task_axes(mixture.drift(x, responsibilities, self.noise_per_axis(noise))), log_density

        return in_batches(on_batch, y, self.numbers_per_point)

    def log_density(self, initial: Measure | None, y: Points, t: Scalar) -> Float[Array, " n"]:
        return self.fields(initial, y, t).log_density

    def score(self, initial: Measure | None, y: Points, t: Scalar) -> Points:
        return self.fields(initial, y, t).scores

    def initial_log_density(self, initial: Measure | None, x: Points) -> Float[Array, " n"]:
        return self.log_density(initial, x, jnp.zeros(()))

    def growth(self, y: Points, t: Scalar) -> Float[Array, " n"]:
        if self.log_growths is None:
            return jnp.zeros(len(y))
        mixture = self.at(t)
        leg = self._leg_at(t)[0]
        rates = self.log_growths[leg] / self.leg_duration(leg)
        return in_batches(
            lambda y: rates @ mixture.responsibilities(self.to_stream_coordinates(y))[0], y, self.numbers_per_point
        )

    def log_mass(self, t: Scalar) -> Scalar:
        """Return the log of the whole population's mass, relative to its initial mass."""
        if self.log_growths is None:
            return jnp.zeros(())
        leg_phases = jnp.clip((t - self.stops[:-1]) / jnp.diff(self.stops), 0, 1)
        return jnp.sum(jax.nn.logsumexp(self.log_weights + leg_phases[:, None] * self.log_growths, axis=1))
