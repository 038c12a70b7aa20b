"""The default flow: whiten, split the population by ridge couplings, and then shift and scale it.

    G(x, t) = origin + shift(t) + scale(t) ridges_t(S0^-1 (x - origin))

S0 is the initial law's scale. The shift and the scale are those of `affine.py`, and the ridges those of `ridge.py`.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import Point, Points, Scalar, Times
from nfist_jax.flow.affine import Affine, affine_at, zero_affine_weights
from nfist_jax.flow.base import Fields, Flow, Mapped, ParticlePaths
from nfist_jax.flow.curves import TimeChange
from nfist_jax.flow.geometry import Interpolant, Sites
from nfist_jax.flow.ridge import (
    Ridge,
    RidgeState,
    RidgeWeights,
    apply_ridges,
    push_forward,
    ridges_at,
    zero_ridge_weights,
)
from nfist_jax.measures import Measure


class StackWeights(NamedTuple):
    affine: Array
    ridges: RidgeWeights | None


class Layers(NamedTuple):
    """The layers at some times, in the order in which they apply to whitened points. `aspect` scales each axis."""

    aspect: Float[Array, "times d"] | None
    ridges: Ridge | None
    affine: Affine

    def log_det(self) -> Times:
        """Return the log-determinant of all the layers but the ridges."""
        of_affine = jax.vmap(Affine.log_det)(self.affine)
        return of_affine if self.aspect is None else of_affine + jnp.log(self.aspect).sum(axis=1)


class CouplingStack(Flow):
    """A stack of ridge couplings and an affine layer. With zero weights it is the interpolant itself.

    With `axis_weights`, the law keeps its proportions while it is split, so the sites' angles are those of space. Their
    unit of length is then the geometric mean of the axes' scales, with these weights.
    """

    weights: StackWeights
    interpolant: Interpolant
    sites: Sites | None
    time_change: TimeChange | None = None
    axis_weights: Point | None = None

    matches_gaussian_target = True

    @property
    def is_affine(self) -> bool:
        return self.sites is None

    def moved(self, offset: Point) -> Self:
        return self._replace(interpolant=self.interpolant._replace(origin=self.interpolant.origin + offset))

    @property
    def time_knots(self) -> Times | None:
        return None if self.time_change is None else self.time_change.knots

    def _initial_affine(self) -> Affine:
        return Affine(jnp.zeros_like(self.interpolant.origin), self.interpolant.start_scale)

    def _affine(self, t: Scalar) -> Affine:
        return affine_at(self.interpolant, self.weights.affine, t, self.time_change)

    def _layers(self, times: Times) -> Layers:
        affine = jax.vmap(self._affine)(times)
        if self.sites is None or self.weights.ridges is None:
            return Layers(None, None, affine)
        phases = times if self.time_change is None else self.time_change.apply(times)
        ridges = ridges_at(self.sites, self.weights.ridges, jnp.mean(self.interpolant.slack), phases)
        if self.axis_weights is None:
            return Layers(None, ridges, affine)
        length_unit = jnp.exp(jnp.log(affine.scale) @ self.axis_weights[:, None])
        return Layers(affine.scale / length_unit, ridges, affine._replace(scale=length_unit))

    def _layers_and_rates(self, times: Times) -> tuple[Layers, Layers]:
        """Return the layers and their time derivatives."""
        return jax.jvp(self._layers, (times,), (jnp.ones_like(times),))

    def _in_span(self, z: Float[Array, "*m n d"]) -> Float[Array, "*m r n"]:
        """Return the points' coordinates in the sites' basis, as columns."""
        assert self.sites is not None
        return z.mT if self.sites.basis is None else self.sites.basis @ z.mT

    def _from_span(self, columns: Float[Array, "*m r n"]) -> Float[Array, "*m n d"]:
        assert self.sites is not None
        rows = columns.mT
        return rows if self.sites.basis is None else rows @ self.sites.basis

    def _apply_ridges(self, z: Points, ridges: Ridge | None, *, backward: bool) -> Mapped:
        if ridges is None:
            return z, jnp.zeros(len(z))
        before = self._in_span(z)
        after, log_det = apply_ridges(ridges, before[None], backward=backward)
        return z + self._from_span(after[0] - before), log_det[0]

    def forward(self, x: Points, t: Scalar) -> Mapped:
        start, layers = self._initial_affine(), self._layers(t[None])
        z = start.solve(x - self.interpolant.origin)
        affine = _single_time(layers.affine)
        if layers.aspect is not None:
            z = z * layers.aspect
        z, log_det = self._apply_ridges(z, layers.ridges, backward=False)
        y = self.interpolant.origin + (affine.shift + affine.multiply(z))
        return y, log_det + layers.log_det()[0] - start.log_det()

    def inverse(self, y: Points, t: Scalar) -> Mapped:
        return self._inverse(y, self._layers(t[None]))

    def _inverse(self, y: Points, layers: Layers) -> Mapped:
        start, affine = self._initial_affine(), _single_time(layers.affine)
        z = affine.solve(y - self.interpolant.origin - affine.shift)
        z, log_det = self._apply_ridges(z, layers.ridges, backward=True)
        z = z if layers.aspect is None else z / layers.aspect
        return self.interpolant.origin + start.multiply(z), log_det + start.log_det() - layers.log_det()[0]

    def fields(self, initial: Measure, y: Points, t: Scalar) -> Fields:
        layers, rates = self._layers_and_rates(t[None])
        x, log_det = self._inverse(y, layers)
        paths = self._push_forward(initial, x, layers, rates)
        return Fields(paths.velocities[0], paths.scores[0], initial.log_density_at(x) + log_det)

    def particle_paths(self, initial: Measure, x: Points, times: Times) -> ParticlePaths:
        return self._push_forward(initial, x, *self._layers_and_rates(times))

    def _paths_through_ridges(self, z: Points, score: Points, layers: Layers, rates: Layers) -> ParticlePaths:
        """Take whitened points and their scores through all the layers before the affine one."""
        assert layers.ridges is not None and rates.ridges is not None
        time_count, particle_count = len(layers.affine.shift), len(z)
        velocity = jnp.zeros(())
        z, score = z[None], score[None]
        if layers.aspect is not None and rates.aspect is not None:
            velocity = z * rates.aspect[:, None]
            z, score = z * layers.aspect[:, None], score / layers.aspect[:, None]
        positions, scores = (jnp.repeat(self._in_span(rows), time_count // len(rows), axis=0) for rows in (z, score))
        velocities = self._in_span(velocity) if velocity.ndim else jnp.zeros_like(positions)
        before = RidgeState(positions, jnp.zeros((time_count, particle_count)), velocities, scores)
        after = push_forward(layers.ridges, rates.ridges, before)
        return ParticlePaths(
            z + self._from_span(after.positions - before.positions),
            after.log_dets,
            velocity + self._from_span(after.velocities - before.velocities),
            score + self._from_span(after.scores - before.scores),
        )

    def _push_forward(self, initial: Measure, x: Points, layers: Layers, rates: Layers) -> ParticlePaths:
        """Follow the particles that start at `x`. Their scores are pushed forward too, so there is no inverse pass."""
        start = self._initial_affine()
        z, score = start.solve(x - self.interpolant.origin), start.transposed().multiply(initial.score_at(x))
        inner = ParticlePaths(z, jnp.zeros(len(z)), 0 * z, score)
        if self.sites is not None:
            inner = self._paths_through_ridges(z, score, layers, rates)

        def apply_affine(affine: Affine, rate: Affine, log_det: Scalar, inner: ParticlePaths) -> ParticlePaths:
            velocities = rate.shift + rate.multiply(inner.positions)
            return ParticlePaths(
                self.interpolant.origin + (affine.shift + affine.multiply(inner.positions)),
                inner.log_dets + (log_det - start.log_det()),
                velocities if self.sites is None else velocities + affine.multiply(inner.velocities),
                affine.transposed().solve(inner.scores),
            )

        time_axis = None if self.sites is None else 0
        return jax.vmap(apply_affine, (0, 0, 0, time_axis))(layers.affine, rates.affine, layers.log_det(), inner)


def _single_time(affine: Affine) -> Affine:
    """Drop the axis of times, which has length one."""
    return Affine(affine.shift[0], affine.scale[0])


def initial_stack(interpolant: Interpolant, sites: Sites | None, rounds: int, terms: int) -> CouplingStack:
    """Return the stack with zero weights, which passes through the sites `rounds` times."""
    ridges = None if sites is None else zero_ridge_weights(sites, rounds, terms)
    return CouplingStack(StackWeights(zero_affine_weights(interpolant), ridges), interpolant, sites)
