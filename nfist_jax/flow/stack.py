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
from nfist_jax.flow.ridge import Ridge, RidgeWeights, advance, blank_ridges, ridges_at, transport
from nfist_jax.measures import Measure


class Weights(NamedTuple):
    affine: Array
    ridges: RidgeWeights | None


class Layers(NamedTuple):
    affine: Affine
    ridges: Ridge | None


class Stack(Flow):
    """Zero weights give the frame's own interpolation."""

    frame: Frame
    sites: Sites | None
    clock: Clock | None = None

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

    def _ridges(self, times: Times) -> Ridge | None:
        if self.sites is None:
            return None
        phases = times if self.clock is None else self.clock.read(times)
        return ridges_at(self.sites, self.weights.ridges, jnp.mean(self.frame.slack), phases)

    def _in_span(self, z: Points) -> Float[Array, "r n"]:
        assert self.sites is not None
        return z.T if self.sites.basis is None else self.sites.basis @ z.T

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
        start, now = self._start(), self._affine(t)
        z, log_det = self._part(start.shrink(x - self.frame.origin), self._ridges(t[None]), backward=False)
        return self.frame.origin + (now.shift + now.stretch(z)), log_det + now.log_det() - start.log_det()

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._inverse(y, self._affine(t), self._ridges(t[None]))

    def _inverse(self, y: Points, now: Affine, ridges: Ridge | None) -> Mapped:
        start = self._start()
        z, log_det = self._part(now.shrink(y - self.frame.origin - now.shift), ridges, backward=True)
        return self.frame.origin + start.stretch(z), log_det + start.log_det() - now.log_det()

    def _layers(self, times: Times) -> tuple[Layers, Layers]:
        """The layers at these times, and their rates."""
        return jax.jvp(lambda t: Layers(jax.vmap(self._affine)(t), self._ridges(t)), (times,), (jnp.ones_like(times),))

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        layers, rates = self._layers(t[None])
        x, log_det = self._inverse(y, jax.tree.map(lambda leaf: leaf[0], layers.affine), layers.ridges)
        now = self._swept(initial, x, layers, rates)
        return Fields(now.velocities[0], now.scores[0], initial._log_density(x) + log_det)

    def sweep(self, initial: Measure, x: Points, times: Times) -> Sweep:
        return self._swept(initial, x, *self._layers(times))

    def _swept(self, initial: Measure, x: Points, layers: Layers, rates: Layers) -> Sweep:
        """The score is pushed forward with the particles, so there is no inverse pass."""
        start, count = self._start(), len(layers.affine.shift)
        z, score = start.shrink(x - self.frame.origin), start.transposed().stretch(initial._score(x))
        log_dets, moves, velocities, turns = jnp.zeros((count, len(x))), jnp.zeros(()), None, jnp.zeros(())
        if layers.ridges is not None and rates.ridges is not None:
            before = [jnp.repeat(self._in_span(each)[None], count, axis=0) for each in (z, score)]
            after, log_dets, speeds, scores = advance(layers.ridges, rates.ridges, *before)
            moves, velocities, turns = map(self._from_span, (after - before[0], speeds, scores - before[1]))

        def place(
            now: Affine, rate: Affine, log_det: Array, move: Points, velocity: Points | None, turn: Points
        ) -> Sweep:
            carried = rate.shift + rate.stretch(z + move)
            return Sweep(
                self.frame.origin + (now.shift + now.stretch(z + move)),
                log_det + (now.log_det() - start.log_det()),
                carried if velocity is None else carried + now.stretch(velocity),
                now.transposed().shrink(score + turn),
            )

        axes = (0, 0, 0, *[None if self.sites is None else 0] * 3)
        return jax.vmap(place, axes)(layers.affine, rates.affine, log_dets, moves, velocities, turns)


def blank_stack(frame: Frame, sites: Sites | None, rounds: int, terms: int) -> Stack:
    ridges = None if sites is None else blank_ridges(sites, rounds, terms)
    return Stack(Weights(blank_affine(frame), ridges), frame, sites)
