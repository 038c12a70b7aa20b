"""What the objective and the solution need from a flow. Its time runs from 0 to 1, whatever the horizon."""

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


class Survey(NamedTuple):
    """Draws of the law at some times, which the cost is estimated from. Their `drifts` are over a horizon of 1.

    `shares` weigh the draws, and are `None` if they are all equal and constant. `energy` is what the flow knows of the
    integral of `E|drift|^2 / 2` beyond what these draws show, if anything. `masses` are the population's sizes over
    its first.
    """

    points: Float[Array, "m n d"]
    log_density: Float[Array, "m n"]
    drifts: Float[Array, "m n d"]
    shares: Float[Array, "m n"] | None
    energy: Scalar | None
    end: "Ending"
    masses: Times | float = 1.0
    growth: Float[Array, "m n"] | None = None


class Ending(NamedTuple):
    """Draws of the law at time 1. `sweep` says how they got there, if they were carried."""

    points: Points
    log_density: Float[Array, " n"]
    shares: Float[Array, " n"] | None = None
    sweep: Sweep | None = None


class Request(NamedTuple):
    """What a survey is to hold: so many `draws` at each of `times`, which stand for `durations` of the horizon.

    `noise` is gamma times the horizon. `is_even` asks for equally likely draws, as a cost of the whole law needs.
    """

    key: PRNGKeyArray
    draws: int
    times: Times
    durations: Times
    noise: Scalar
    is_even: Any


class Flow(Record):
    """A bijection for each time, the identity at time 0. `weights` is the part that a step of SOAP may change."""

    if TYPE_CHECKING:

        @property
        def weights(self) -> Any: ...

    # Whether each particle's result is independent of the others in its batch.
    pointwise: ClassVar[bool] = True
    # Whether it carries a Gaussian onto a Gaussian target by construction.
    pins_gaussians: ClassVar[bool] = False

    # What `Solution.method` calls it, unless an operator gave it.
    kind: ClassVar[Literal["flow", "streams"]] = "flow"

    @property
    def width(self) -> int:
        """How many numbers one point needs while it is evaluated, if that is many."""
        return 1

    @property
    def grows(self) -> bool:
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
        """The same flow elsewhere in space, if it can be moved."""
        return None

    def needs(self, initial: Measure) -> Measure | None:
        """The law that its members must be given. It is `None` for a flow that holds its own."""
        return initial

    def padded(self) -> Self:
        """The same concrete flow, with its knots repeated up to a usual count. It can only be evaluated."""
        return self

    def misfit(self, laws: Sequence[Measure], key: PRNGKeyArray) -> Scalar:
        """About how many nats it is from the laws that it was moved onto. Most flows follow them exactly."""
        return jnp.zeros(())

    def forward(self, x: Points, t: Scalar) -> Mapped:
        """The image of `x`, and the log-determinant of the Jacobian."""
        raise NotImplementedError

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        """The preimage of `y`, and the log-determinant of the inverse's Jacobian."""
        raise NotImplementedError

    def leg_ends(self) -> Any:
        """The times at which the law is given."""
        return np.array([0.0, 1.0], np.float32)

    def leg(self, index: Array, *, in_any_axes: bool) -> Self:
        """One leg as a flow of its own. A cost that is the same `in_any_axes` lets it use those that suit it."""
        return self

    def carry(self, x: Points, start: Scalar, end: Scalar) -> tuple[Points, Float[Array, " n"]]:
        """Where the points that are at `x` at one time are at another, and the log of how many each has become."""
        return self.forward(self.inverse(x, start)[0], end)[0], jnp.zeros(len(x))

    def growth(self, y: Points, t: Scalar) -> Float[Array, " n"]:
        return jnp.zeros(len(y))

    def noisy_step(
        self, initial: Measure, y: Points, leg: Array, before: Scalar, after: Scalar, noise: Scalar, key: PRNGKeyArray
    ) -> tuple[Points, Points, Array]:
        """The drift and the kick of a step of the SDE between two shares of a leg, and the log-density before it."""
        drift, log_density = self.drift(initial, y, before, noise)
        kick = Dynamics(noise, jnp.ones(())).kick(after - before, jax.random.normal(key, y.shape))
        return drift * (after - before), kick, log_density

    def survey(self, initial: Measure, request: Request) -> Survey:
        """By carrying balanced draws through all the times."""
        x = balanced_draws(initial, request.key, request.draws)
        return survey_along(initial, x, self.sweep(initial, x, jnp.append(request.times, 1.0)), request)

    def log_density(self, initial: Measure, y: Points, t: Scalar) -> Float[Array, " n"]:
        x, log_det = self.inverse(y, t)
        return initial.log_density_at(x) + log_det

    def score(self, initial: Measure, y: Points, t: Scalar) -> Points:
        """One reverse sweep through the inverse pass."""
        return jax.grad(lambda y: self.log_density(initial, y, t).sum())(y)

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        x, log_det = self.inverse(y, t)
        now = self.sweep(initial, x, t[None])
        return Fields(now.velocities[0], now.scores[0], initial.log_density_at(x) + log_det)

    def drift(self, initial: Measure, y: Points, t: Scalar, noise: Scalar) -> Mapped:
        """The SDE's drift over a horizon of 1, for `noise` of gamma times the horizon; and the log-density."""
        fields = self.fields(initial, y, t)
        return fields.velocities + noise * fields.scores, fields.log_density

    def log_start(self, initial: Measure, x: Points) -> Float[Array, " n"]:
        """The log-density at time 0."""
        return initial.log_density_at(x)

    def particles(self, initial: Measure, key: PRNGKeyArray, count: int, t: Scalar) -> Mapped:
        """Balanced draws of the law at a time, and their log-densities."""
        x = balanced_draws(initial, key, count)
        y, log_det = self.forward(x, t)
        return y, initial.log_density_at(x) - log_det

    def sweep(self, initial: Measure, x: Points, times: Times) -> Sweep:
        """Everything at once. A flow with a faster route overrides this."""

        def at(t: Scalar) -> Sweep:
            (y, log_det), (velocity, _) = jax.jvp(lambda t: self.forward(x, t), (t,), (jnp.ones_like(t),))
            return Sweep(y, log_det, velocity, self.score(initial, y, t))

        return jax.vmap(at)(times)


def survey_along(initial: Measure, x: Points, sweep: Sweep, request: Request) -> Survey:
    """From particles that start at `x`, at the requested times and then at time 1."""
    path, end = jax.tree.map(lambda leaf: leaf[:-1], sweep), jax.tree.map(lambda leaf: leaf[-1], sweep)
    log_start, energy = initial.log_density_at(x), None
    if jnp.ndim(request.noise) == 0:
        # Two terms of mean zero, which swap noisy integrals in `|velocity + noise score|^2 / 2` for their end values.
        trip = end.positions - x
        steady = jax.lax.stop_gradient(trip)
        sampled = request.durations @ jnp.sum(path.velocities * (request.noise * path.scores + steady), axis=-1)
        energy = jnp.mean(jnp.sum(steady * trip, axis=-1) - request.noise * end.log_dets - sampled)
    ending = Ending(end.positions, log_start - end.log_dets, sweep=end)
    drifts = path.velocities + request.noise * path.scores
    return Survey(path.positions, log_start - path.log_dets, drifts, None, energy, ending)
