"""What the objective and the solution need from a flow. Its time runs from 0 to 1, whatever the horizon."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.base.record import Record
from nfist_jax.measures import Measure
from nfist_jax.measures.draws import balanced_draws

Mapped = tuple[Points, Float[Array, " n"]]


class Sweep(NamedTuple):
    """Particles followed through time."""

    positions: Float[Array, "m n d"]
    log_dets: Float[Array, "m n"]
    velocities: Float[Array, "m n d"]
    scores: Float[Array, "m n d"]


class Fields(NamedTuple):
    """The law and its motion at some points, at one time."""

    velocities: Points
    scores: Points
    log_density: Float[Array, " n"]


class Flow(Record):
    """A bijection for each time, the identity at time 0. `weights` is the part that refinement may change."""

    weights: Any

    # Whether each particle's result is independent of the others in its batch.
    pointwise: ClassVar[bool] = True
    # Whether it carries a Gaussian onto a Gaussian target by construction.
    pins_gaussians: ClassVar[bool] = False

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def time_knots(self) -> Times | None:
        """Times that crowd where the flow changes fast, if it knows them."""
        return None

    def moved(self, offset: Point) -> Self | None:
        """The same flow elsewhere in space, if it can be moved."""
        return None

    def forward(self, x: Points, t: Scalar) -> Mapped:
        """The image of `x`, and the log-determinant of the Jacobian."""
        raise NotImplementedError

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        """The preimage of `y`, and the log-determinant of the inverse's Jacobian."""
        raise NotImplementedError

    def log_density(self, initial: Measure, y: Points, t: Scalar) -> Float[Array, " n"]:
        x, log_det = self.inverse(y, t)
        return initial._log_density(x) + log_det

    def score(self, initial: Measure, y: Points, t: Scalar) -> Points:
        """One reverse sweep through the inverse pass."""
        return jax.grad(lambda y: self.log_density(initial, y, t).sum())(y)

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        x, log_det = self.inverse(y, t)
        now = self.sweep(initial, x, t[None])
        return Fields(now.velocities[0], now.scores[0], initial._log_density(x) + log_det)

    def log_start(self, initial: Measure, x: Points) -> Float[Array, " n"]:
        """The log-density at time 0."""
        return initial._log_density(x)

    def particles(self, initial: Measure, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        """Balanced draws of the law at a time, and their log-densities."""
        x = balanced_draws(initial, key, count)
        y, log_det = self.forward(x, t)
        return y, initial._log_density(x) - log_det

    def sweep(self, initial: Measure, x: Points, times: Times) -> Sweep:
        """Everything at once. A flow with a faster route overrides this."""

        def at(t: Scalar) -> Sweep:
            (y, log_det), (velocity, _) = jax.jvp(lambda t: self.forward(x, t), (t,), (jnp.ones_like(t),))
            return Sweep(y, log_det, velocity, self.score(initial, y, t))

        return jax.vmap(at)(times)
