"""What the objective and the solution need from a flow. Its time runs from 0 to 1, whatever the horizon.

A flow G(x, t) pushes the initial law p_0 forward to p_t. At y = G(x, t),

    log p_t(y) = log p_0(x) - log det dG/dx,    velocity = dG/dt,    score = grad log p_t(y),

and the SDE with the same marginals has the drift `velocity + noise * score`, where noise is gamma times the horizon.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.base.record import Record
from nfist_jax.dynamics import Dynamics
from nfist_jax.measures import Measure
from nfist_jax.measures.draws import balanced_draws

# Points, with a log-determinant or a log-density for each.
Mapped = tuple[Points, Float[Array, " n"]]


class ParticlePaths(NamedTuple):
    """`n` particles followed along the flow through `m` times."""

    positions: Float[Array, "m n d"]
    log_dets: Float[Array, "m n"]
    velocities: Float[Array, "m n d"]
    scores: Float[Array, "m n d"]


class Fields(NamedTuple):
    """The law and its motion at some points, at one time."""

    velocities: Points
    scores: Points
    log_density: Float[Array, " n"]


class CostSample(NamedTuple):
    """Draws of the law at some times, which the cost is estimated from. Their `drifts` are over a horizon of 1.

    `weights` are the draws' importance weights, or `None` if those are equal and constant. `energy_correction` is what
    the flow knows of the integral of `E|drift|^2 / 2` beyond what these draws show, if anything. `masses` are the
    population's sizes relative to its first.
    """

    points: Float[Array, "m n d"]
    log_density: Float[Array, "m n"]
    drifts: Float[Array, "m n d"]
    weights: Float[Array, "m n"] | None
    energy_correction: Scalar | None
    terminal: "TerminalSample"
    masses: Times | float = 1.0
    growth: Float[Array, "m n"] | None = None


class TerminalSample(NamedTuple):
    """Draws of the law at time 1. If they were carried there along the flow, `particles` is their final state."""

    points: Points
    log_density: Float[Array, " n"]
    weights: Float[Array, " n"] | None = None
    particles: ParticlePaths | None = None


class SampleRequest(NamedTuple):
    """What a cost sample is to hold: so many `draws` at each of `times`, whose quadrature weights are `durations`.

    `noise` is gamma times the horizon. A cost of the whole law `needs_equal_weights` on the draws.
    """

    key: PRNGKeyArray
    draws: int
    times: Times
    durations: Times
    noise: Scalar
    needs_equal_weights: Any


class Flow(Record):
    """A bijection for each time, and the identity at time 0. `weights` is the part that an optimiser may change."""

    if TYPE_CHECKING:

        @property
        def weights(self) -> Any: ...

    # Whether each particle's result is independent of the others in its batch.
    pointwise: ClassVar[bool] = True
    # Whether it carries a Gaussian onto a Gaussian target by construction.
    matches_gaussian_target: ClassVar[bool] = False

    # What `Solution.method` calls it, unless an operator gave it.
    kind: ClassVar[Literal["flow", "streams"]] = "flow"

    @property
    def numbers_per_point(self) -> int:
        """How many numbers one point needs while it is evaluated, if that is many."""
        return 1

    @property
    def has_growth(self) -> bool:
        return False

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def is_closed_form(self) -> bool:
        """Whether it is made of exact bridges, which have nothing to descend on."""
        return False

    @property
    def time_knots(self) -> Times | None:
        """Times that crowd where the flow changes fast, if it knows them."""
        return None

    def moved(self, offset: Point) -> Self | None:
        """Return the same flow elsewhere in space, or `None` if it cannot be moved."""
        return None

    def required_initial(self, initial: Measure) -> Measure | None:
        """Return the `initial` that this flow's methods must be given, which is `None` if it holds its own law."""
        return initial

    def padded(self) -> Self:
        """Return the same concrete flow, with its knots repeated up to a size that shares kernels.

        The result can be evaluated, but not optimised.
        """
        return self

    def misfit(self, laws: Sequence[Measure], key: PRNGKeyArray) -> Scalar:
        """Return about how many nats it is from the laws that it was moved onto. Most flows follow them exactly."""
        return jnp.zeros(())

    def forward(self, x: Points, t: Scalar) -> Mapped:
        """Return the image of `x`, and the log-determinant of the Jacobian."""
        raise NotImplementedError

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        """Return the preimage of `y`, and the log-determinant of the inverse's Jacobian."""
        raise NotImplementedError

    def leg_ends(self) -> Any:
        """Return the phases at which the law is given."""
        return np.array([0.0, 1.0], np.float32)

    def leg(self, index: Array, *, in_any_axes: bool) -> Self:
        """Return one leg as a flow of its own. If the cost is the same `in_any_axes`, the leg may choose its axes."""
        return self

    def transport(self, x: Points, start: Scalar, end: Scalar) -> tuple[Points, Float[Array, " n"]]:
        """Carry points from time `start` to `end`. Also return the log of the factor by which each one's mass grows."""
        return self.forward(self.inverse(x, start)[0], end)[0], jnp.zeros(len(x))

    def growth(self, y: Points, t: Scalar) -> Float[Array, " n"]:
        """Return the rate at which the mass at each point grows."""
        return jnp.zeros(len(y))

    def noisy_step(
        self, initial: Measure, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """Take an Euler–Maruyama step between two phases of a leg.

        Return the displacement by the drift, the noise increment, and the log-density before the step.
        """
        drift, log_density = self.drift(initial, y, before, noise)
        increment = Dynamics(noise, jnp.ones(())).noise_increment(after - before, jax.random.normal(key, y.shape))
        return drift * (after - before), increment, log_density

    def cost_sample(self, initial: Measure, request: SampleRequest) -> CostSample:
        """Sample the law at the requested times, by carrying balanced draws through all of them."""
        x = balanced_draws(initial, request.key, request.draws)
        return cost_sample_along(initial, x, self.particle_paths(initial, x, jnp.append(request.times, 1.0)), request)

    def log_density(self, initial: Measure, y: Points, t: Scalar) -> Float[Array, " n"]:
        x, log_det = self.inverse(y, t)
        return initial.log_density_at(x) + log_det

    def score(self, initial: Measure, y: Points, t: Scalar) -> Points:
        """Return the gradient of the log-density, by reverse-mode differentiation of the inverse."""
        return jax.grad(lambda y: self.log_density(initial, y, t).sum())(y)

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        x, log_det = self.inverse(y, t)
        paths = self.particle_paths(initial, x, t[None])
        return Fields(paths.velocities[0], paths.scores[0], initial.log_density_at(x) + log_det)

    def drift(self, initial: Measure, y: Points, t: Scalar, noise: Scalar) -> Mapped:
        """Return the SDE's drift over a horizon of 1, and the log-density. `noise` is gamma times the horizon."""
        fields = self.fields(initial, y, t)
        return fields.velocities + noise * fields.scores, fields.log_density

    def initial_log_density(self, initial: Measure, x: Points) -> Float[Array, " n"]:
        """Return the log-density at time 0."""
        return initial.log_density_at(x)

    def particles(self, initial: Measure, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        """Return balanced draws of the law at a time, and their log-densities."""
        x = balanced_draws(initial, key, count)
        y, log_det = self.forward(x, t)
        return y, initial.log_density_at(x) - log_det

    def particle_paths(self, initial: Measure, x: Points, times: Times) -> ParticlePaths:
        """Follow the particles that start at `x` through `times`, by autodiff. A flow may override this for speed."""

        def at(t: Scalar) -> ParticlePaths:
            (y, log_det), (velocity, _) = jax.jvp(lambda t: self.forward(x, t), (t,), (jnp.ones_like(t),))
            return ParticlePaths(y, log_det, velocity, self.score(initial, y, t))

        return jax.vmap(at)(times)


def cost_sample_along(initial: Measure, x: Points, paths: ParticlePaths, request: SampleRequest) -> CostSample:
    """Make a cost sample from the `paths` of particles that start at `x`, at the requested times and then at time 1."""
    running = jax.tree.map(lambda leaf: leaf[:-1], paths)
    end = jax.tree.map(lambda leaf: leaf[-1], paths)
    initial_log_density = initial.log_density_at(x)
    correction = None
    if jnp.ndim(request.noise) == 0:
        # Two control variates swap noisy time integrals in `|velocity + noise score|^2 / 2` for their exact values: the
        # velocity integrates to the displacement, and `E[velocity . score]` to minus the mean log-determinant.
        displacement = end.positions - x
        mean_velocity = jax.lax.stop_gradient(displacement)
        integrand = jnp.sum(running.velocities * (request.noise * running.scores + mean_velocity), axis=-1)
        sampled = request.durations @ integrand
        correction = jnp.mean(jnp.sum(mean_velocity * displacement, axis=-1) - request.noise * end.log_dets - sampled)
    terminal = TerminalSample(end.positions, initial_log_density - end.log_dets, particles=end)
    drifts = running.velocities + request.noise * running.scores
    return CostSample(running.positions, initial_log_density - running.log_dets, drifts, None, correction, terminal)
