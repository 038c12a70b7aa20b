"""The flow of a moving Gaussian mixture, whose ends are exact.

Its law is in `law.py`, its cost sample in `cost_sampling.py`, and the ODE that carries its points in `transport.py`.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.base.linalg import namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.base.tuning import FEW_DRAWS, TIME_NODES
from nfist_jax.flow.base import CostSample, Mapped, ParticlePaths, SampleRequest
from nfist_jax.measures import Cloud, Measure
from nfist_jax.streams.cost_sampling import draw_cost_sample
from nfist_jax.streams.curves import Curves, padded_curves
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.law import StreamLaw
from nfist_jax.streams.moving_mixture import antithetic_noise
from nfist_jax.streams.transport import transport_points, transport_through_times, transport_with_log_det


class Streams(StreamLaw):
    """A weighted set of moving Gaussians, over one or more legs, as a flow. `StreamLaw` describes its arrays."""

    matches_gaussian_target = True
    kind = "streams"

    @property
    def time_knots(self) -> Times:
        xp = namespace(self.stops)
        if not self.is_closed_form:
            knots = self.blocks[0].knots
            return knots[0] if len(knots) == 1 else self._knots_from_leg_phases(knots[:, :-1])
        count = TIME_NODES // 2
        if self.has_growth:
            # A stream that dies out or is born changes within a small part of its leg.
            return self._knots_from_leg_phases(xp.sin(np.pi / 2 * xp.arange(count) / count) ** 2)
        per_leg = max(count // (len(self.stops) - 1), 4)
        return self._knots_from_leg_phases(xp.linspace(0, 1, per_leg, endpoint=False))

    def _knots_from_leg_phases(self, phases: Array) -> Times:
        """Return the times at these phases of every leg, followed by 1."""
        xp = namespace(self.stops)
        return xp.append(self.stops[:-1, None] + phases * xp.diff(self.stops)[:, None], self.stops[-1:])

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
        blocks, costs, log_growths, log_weights = jax.tree.map(
            lambda leaf: leaf[index][None], (self.blocks, self.costs, self.log_growths, self.log_weights)
        )
        stops = np.array([0, 1], self.stops.dtype)
        basis = None if in_any_axes and self.is_closed_form else self.basis
        return type(self)(log_weights, blocks, costs, stops, self.leg_noise(index), self.origin, basis, log_growths)

    def particles(self, initial: Measure | None, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        x, _ = self.at(t).draws_from_noise(*antithetic_noise(key, len(self.origin), count))
        y = self.origin + self.to_task_axes(x)
        return y, self.log_density(initial, y, t)

    def sample_initial(self, key: PRNGKeyArray, count: int) -> Points:
        """Return independent draws of the law at time 0."""
        uniforms = jax.random.uniform(key, (len(self.origin) + 1, count), minval=1e-7)
        normals = jax.scipy.special.ndtri(uniforms[1:])
        x, _ = self.at(jnp.zeros(())).draws_from_noise(normals, uniforms[0])
        return self.origin + self.to_task_axes(x)

    def misfit(self, laws: Sequence[Measure], key: PRNGKeyArray) -> Scalar:
        """Return about how many nats the streams are from `laws`, at the worst stop.

        A cloud is allowed its sampling noise, and what a fitted mixture misses of it.
        """

        def at_stop(law: Measure, t: Scalar) -> Scalar:
            points, log_density = self.particles(None, key, FEW_DRAWS, t)
            if not isinstance(law, Cloud):
                return jnp.mean(jnp.abs(log_density - law.log_density_at(points)))
            log_likelihood = law.normalised_weights() @ self.log_density(None, law.points, t)
            difference = jnp.abs(log_likelihood - log_density.mean())
            stderr = log_density.std() * jnp.sqrt(jnp.sum(law.normalised_weights() ** 2) + 1 / FEW_DRAWS)
            return difference - 4 * stderr - 0.05 * (law.dim + 1)

        return jnp.max(jnp.array(list(map(at_stop, laws, self.stops))))

    def noisy_step(
        self, initial: Measure, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """Step along one stream, which is exact for closed-form streams, so that no leg is too long.

        Curves with momentum, or of several legs, step in the same way, though not exactly. Other curves take an
        Euler–Maruyama step.
        """
        if not self.is_closed_form and self.order == 1 and len(self.stops) == 2:
            return super().noisy_step(initial, y, leg, before, after, noise, key)
        return self.step_along_one_stream(y, leg, before, after, noise, key)

    def step_along_one_stream(
        self, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """Move each point by the transition of a stream that is drawn by its responsibility there.

        Return the displacement by the mean drift, the random rest of the step, and the log-density before it.
        """
        mixture = self.at_leg_phase(leg, before)
        x = self.to_stream_coordinates(y)
        transitions = [block.transition(before, after, self.leg_noise(leg)) for block in self.leg_blocks(leg)]
        normals = jax.random.normal(key, (len(y), len(x) + 1)).T
        responsibilities, log_density = mixture.responsibilities(x)
        displacement, increment = mixture.mean_step(x, responsibilities, transitions, normals[1:])
        if len(responsibilities) > 1:
            cumulative = jnp.cumsum(responsibilities, axis=0)
            chosen = jnp.sum(cumulative[:-1] < cumulative[-1] * jax.scipy.special.ndtr(normals[0]), axis=0)
            memberships = jax.nn.one_hot(chosen, len(responsibilities), axis=0)
            chosen_displacement, chosen_increment = mixture.mean_step(x, memberships, transitions, normals[1:])
            # A choice has no derivative, so the streams' mean step stands in for it. Without noise there is no choice.
            increment += (noise > 0) * stop_gradient(chosen_displacement + chosen_increment - displacement - increment)
        return self.to_task_axes(displacement), (noise > 0) * self.to_task_axes(increment), log_density

    def cost_sample(self, initial: Measure | None, request: SampleRequest) -> CostSample:
        return draw_cost_sample(self, request)

    def transport(self, x: Points, start: Scalar, end: Scalar) -> Mapped:
        return transport_points(self, x, start, end)

    def forward(self, x: Points, t: Scalar) -> Mapped:
        return transport_with_log_det(self, x, jnp.zeros(()), t)

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return transport_with_log_det(self, y, t, jnp.zeros(()))

    def particle_paths(self, initial: Measure | None, x: Points, times: Times) -> ParticlePaths:
        return transport_through_times(self, x, times)
