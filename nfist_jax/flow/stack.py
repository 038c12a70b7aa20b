"""The default flow: whiten, part the population by ridge couplings, then place and spread it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.flow.affine import Affine, affine_at, blank_affine
from nfist_jax.flow.base import Fields, Flow, Mapped, Sweep
from nfist_jax.flow.curves import Clock
from nfist_jax.flow.geometry import Frame, Sites
from nfist_jax.flow.ridge import Carried, Ridge, RidgeWeights, advance, blank_ridges, ridges_at, transport
from nfist_jax.measures import Measure


class Weights(NamedTuple):
    affine: Array
    ridges: RidgeWeights | None


class Layers(NamedTuple):
    """In the order in which they apply to whitened points. `aspect` scales each axis."""

    aspect: Float[Array, "times d"] | None
    ridges: Ridge | None
    affine: Affine

    def log_det(self) -> Times:
        """Of all but the ridges."""
        outer = jax.vmap(Affine.log_det)(self.affine)
        return outer if self.aspect is None else outer + jnp.log(self.aspect).sum(axis=1)


class Stack(Flow):
    """Zero weights give the frame's own interpolation.

    With an `emphasis`, the law keeps its proportions while it is parted, so the sites' angles are those of space. Their
    unit of length is then a mean of the axes' spreads, with these weights.
    """

    weights: Weights
    frame: Frame
    sites: Sites | None
    clock: Clock | None = None
    emphasis: Point | None = None

    pins_gaussians = True

    @property
    def is_affine(self) -> bool:
        return self.sites is None

    def moved(self, offset: Point) -> Self:
        return self._replace(frame=self.frame._replace(origin=self.frame.origin + offset))

    @property
    def time_knots(self) -> Times | None:
        return None if self.clock is None else self.clock.knots

    def _start(self) -> Affine:
        return Affine(jnp.zeros_like(self.frame.origin), self.frame.start_spread)

    def _affine(self, t: Scalar) -> Affine:
        return affine_at(self.frame, self.weights.affine, t, self.clock)

    def _layers(self, times: Times) -> Layers:
        affine = jax.vmap(self._affine)(times)
        if self.sites is None or self.weights.ridges is None:
            return Layers(None, None, affine)
        phases = times if self.clock is None else self.clock.read(times)
        ridges = ridges_at(self.sites, self.weights.ridges, jnp.mean(self.frame.slack), phases)
        if self.emphasis is None:
            return Layers(None, ridges, affine)
        size = jnp.exp(jnp.log(affine.spread) @ self.emphasis[:, None])
        return Layers(affine.spread / size, ridges, affine._replace(spread=size))

    def _with_rates(self, times: Times) -> tuple[Layers, Layers]:
        return jax.jvp(self._layers, (times,), (jnp.ones_like(times),))

    def _in_span(self, z: Float[Array, "*m n d"]) -> Float[Array, "*m r n"]:
        assert self.sites is not None
        return z.mT if self.sites.basis is None else self.sites.basis @ z.mT

    def _from_span(self, columns: Float[Array, "*m r n"]) -> Float[Array, "*m n d"]:
        assert self.sites is not None
        rows = columns.mT
        return rows if self.sites.basis is None else rows @ self.sites.basis

    def _part(self, z: Points, ridges: Ridge | None, *, backward: bool) -> Mapped:
        if ridges is None:
            return z, jnp.zeros(len(z))
        before = self._in_span(z)
        after, log_det = transport(ridges, before[None], backward=backward)
        return z + self._from_span(after[0] - before), log_det[0]

    def forward(self, x: Points, t: Scalar) -> Mapped:
        start, layers = self._start(), self._layers(t[None])
        z, now = start.shrink(x - self.frame.origin), _only(layers.affine)
        z, log_det = self._part(z if layers.aspect is None else z * layers.aspect, layers.ridges, backward=False)
        return self.frame.origin + (now.shift + now.stretch(z)), log_det + layers.log_det()[0] - start.log_det()

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._inverse(y, self._layers(t[None]))

    def _inverse(self, y: Points, layers: Layers) -> Mapped:
        start, now = self._start(), _only(layers.affine)
        z, log_det = self._part(now.shrink(y - self.frame.origin - now.shift), layers.ridges, backward=True)
        z = z if layers.aspect is None else z / layers.aspect
        return self.frame.origin + start.stretch(z), log_det + start.log_det() - layers.log_det()[0]

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        layers, rates = self._with_rates(t[None])
        x, log_det = self._inverse(y, layers)
        now = self._swept(initial, x, layers, rates)
        return Fields(now.velocities[0], now.scores[0], initial.log_density_at(x) + log_det)

    def sweep(self, initial: Measure, x: Points, times: Times) -> Sweep:
        return self._swept(initial, x, *self._with_rates(times))

    def _parted(self, z: Points, score: Points, layers: Layers, rates: Layers) -> Sweep:
        """Whitened points, up to the affine layer."""
        assert layers.ridges is not None and rates.ridges is not None
        shape = len(layers.affine.shift), len(z)
        velocity, z, score = jnp.zeros(()), z[None], score[None]
        if layers.aspect is not None and rates.aspect is not None:
            velocity, z, score = z * rates.aspect[:, None], z * layers.aspect[:, None], score / layers.aspect[:, None]
        x, slope = (jnp.repeat(self._in_span(each), shape[0] // len(each), axis=0) for each in (z, score))
        speed = self._in_span(velocity) if velocity.ndim else jnp.zeros_like(x)
        after = advance(layers.ridges, rates.ridges, Carried(x, jnp.zeros(shape), speed, slope))
        return Sweep(
            z + self._from_span(after.positions - x),
            after.log_dets,
            velocity + self._from_span(after.velocities - speed),
            score + self._from_span(after.scores - slope),
        )

    def _swept(self, initial: Measure, x: Points, layers: Layers, rates: Layers) -> Sweep:
        """The score is pushed forward with the particles, so there is no inverse pass."""
        start = self._start()
        z, score = start.shrink(x - self.frame.origin), start.transposed().stretch(initial.score_at(x))
        parted = Sweep(z, jnp.zeros(len(z)), 0 * z, score)
        parted = parted if self.sites is None else self._parted(z, score, layers, rates)

        def place(now: Affine, rate: Affine, log_det: Scalar, parted: Sweep) -> Sweep:
            carried = rate.shift + rate.stretch(parted.positions)
            return Sweep(
                self.frame.origin + (now.shift + now.stretch(parted.positions)),
                parted.log_dets + (log_det - start.log_det()),
                carried if self.sites is None else carried + now.stretch(parted.velocities),
                now.transposed().shrink(parted.scores),
            )

        axis = None if self.sites is None else 0
        return jax.vmap(place, (0, 0, 0, axis))(layers.affine, rates.affine, layers.log_det(), parted)


def _only(affine: Affine) -> Affine:
    """Of a batch of one time."""
    return Affine(affine.shift[0], affine.spread[0])


def blank_stack(frame: Frame, sites: Sites | None, rounds: int, terms: int) -> Stack:
    ridges = None if sites is None else blank_ridges(sites, rounds, terms)
    return Stack(Weights(blank_affine(frame), ridges), frame, sites)
