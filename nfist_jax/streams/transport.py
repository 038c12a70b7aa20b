"""Carry points along streams, by integrating the probability flow ODE through each leg.

    dx/dt = velocity(x, t),    d log(descendants)/dt = growth(x, t)

The integration runs in the time u, with t = sin^2(pi u / 2), in which a law spreads from a point at a steady rate. The
log-determinant needs no integral of its own, since by the continuity equation

    log det dy/dx = log(M_s p_s(x)) - log(M_t p_t(y)) + log(descendants),

where x at the time s becomes y at the time t, and M is the population's mass.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, Times, in_batches
from nfist_jax.flow.base import Mapped, ParticlePaths
from nfist_jax.streams.integrator import integrate
from nfist_jax.streams.law import StreamLaw
from nfist_jax.streams.moving_mixture import PointColumns

# The error that one step may make, as a fraction of the streams' stds. Errors add up over the steps, and a much
# smaller one would be lost in float32's rounding.
TRANSPORT_TOLERANCE = 2e-5


def _integration_time(phase: Scalar) -> Scalar:
    """Return `u` for a phase of a leg. Outside the leg it is 0 or 1, with a derivative of zero."""
    is_inside = (phase > 0) & (phase < 1)
    inside = jnp.arcsin(jnp.sqrt(jnp.where(is_inside, phase, 0.5))) * 2 / jnp.pi
    return jnp.where(is_inside, inside, (phase >= 1).astype(float))


def _vector_field(parameters: tuple[StreamLaw, Array], state: PointColumns, u: Scalar) -> tuple[PointColumns, Array]:
    """Return the state's derivative in `u`, and the error allowed. With growth, its last row is `log(descendants)`."""
    law, leg = parameters
    sine, cosine = jnp.sin(jnp.pi / 2 * u), jnp.sin(jnp.pi / 2 * (1 - u))
    mixture = law.at_leg_phase(leg, sine**2, cosine**2)
    x = state[: len(law.origin)]
    responsibilities = mixture.responsibilities(x)[0]
    rates = mixture.velocity(x, responsibilities)
    scales = jnp.sqrt(jnp.exp(mixture.log_weights) @ mixture.by_stream("covs"))
    if law.log_growths is not None:
        rates = jnp.vstack([rates, law.log_growths[leg] @ responsibilities])
        scales = jnp.append(scales, 10.0)
    return jnp.pi * sine * cosine * rates, TRANSPORT_TOLERANCE * scales[:, None]


def transport_points(law: StreamLaw, x: Points, start: Scalar, end: Scalar) -> Mapped:
    """Carry points from `start` to `end`, in either direction. Also return the log of each one's descendants."""

    def through_leg(state: PointColumns, leg: Array) -> tuple[PointColumns, None]:
        """Integrate over the part of the way that lies in this leg, which may be empty."""
        first, last = law.stops[leg], law.stops[leg + 1]
        limits = [_integration_time((t - first) / (last - first)) for t in (start, end)]
        return integrate(_vector_field, (law, leg), state, *limits), None

    def on_batch(x: Points) -> Mapped:
        columns = law.to_stream_coordinates(x)
        legs = jnp.arange(len(law.stops) - 1)
        growth_rows = 1 if law.has_growth else 0
        state = jnp.pad(columns, [(0, growth_rows), (0, 0)])
        state = jax.lax.scan(through_leg, state, jnp.where(end < start, legs[::-1], legs))[0]
        y = x + law.to_task_axes(state[: len(columns)] - columns)
        return y, state[-1] if law.has_growth else jnp.zeros(len(x))

    return in_batches(on_batch, x, law.numbers_per_point)


def transport_with_log_det(law: StreamLaw, x: Points, start: Scalar, end: Scalar) -> Mapped:
    """Carry points from `start` to `end`. Also return the log-determinant of that map's Jacobian."""
    y, log_descendants = transport_points(law, x, start, end)

    def log_mass_density(points: Points, t: Scalar) -> Array:
        return law.log_density(None, points, t) + law.log_mass(t)

    before, after = jax.vmap(log_mass_density)(jnp.stack([x, y]), jnp.stack([start, end]))
    return y, before - after + log_descendants


def transport_through_times(law: StreamLaw, x: Points, times: Times) -> ParticlePaths:
    """Carry points from time 0 through all the `times` in one pass. The `log_dets` are the fall in the log-density."""
    order = jnp.argsort(times)
    initial_log_density = law.initial_log_density(None, x)

    def advance(state: tuple[Points, Scalar], t: Scalar) -> tuple[tuple[Points, Scalar], ParticlePaths]:
        y = transport_points(law, *state, t)[0]
        fields = law.fields(None, y, t)
        return (y, t), ParticlePaths(y, initial_log_density - fields.log_density, fields.velocities, fields.scores)

    sorted_paths = jax.lax.scan(advance, (x, jnp.zeros(())), times[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], sorted_paths)
