"""The metric of descent with momentum: the bi-Laplacian in time, plus the stiffness.

Its matrix is too ill-conditioned to factorise in float32. But it is also the precision of an integrated Brownian motion
that is observed with the stiffness, so a Kalman smoother solves it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.streams.curves import Frames, Matrices, Metric, laplacian, links_between


class Parts(NamedTuple):
    """Of a triangular frame: `[m | L]`, `[m' | L']` and `M`."""

    place: Any
    velocity: Any
    sway: Any

    def frames(self, corner: Any = None) -> Frames:
        xp, rows = namespace(self.place), [[self.place, 0 * self.sway if corner is None else corner], self[1:]]
        return xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)


def parts_of(frames: Frames) -> Parts:
    half = frames.shape[-2] // 2
    return Parts(frames[..., :half, : 1 + half], frames[..., half:, : 1 + half], frames[..., half:, 1 + half :])


def _coasted(states: Array, duration: Scalar) -> Array:
    """Each column's place, moved by its velocity."""
    places, velocities = jnp.split(states, 2, axis=-2)
    return jnp.concatenate([places + duration * velocities, velocities], axis=-2)


class Smoother(NamedTuple):
    """For each interval: its duration, the Gramian, and the precision before its last node is observed.

    `covs` are the covariances after that.
    """

    durations: Times
    gramians: Matrices
    priors: Matrices
    covs: Matrices

    def filtered(self, first: Array, forces: Array) -> Array:
        def onward(state: Array, row: tuple[Smoother, Array]) -> tuple[Array, Array]:
            step, force = row
            return (matmul(step.covs, matmul(step.priors, _coasted(state, step.durations)) + force),) * 2

        return jnp.concatenate([first[None], jax.lax.scan(onward, first, (self, forces[1:]))[1]])

    def smoothed(self, filtered: Array, last: Array, kicks: Array | None = None) -> Array:
        def back(later: Array, row: tuple[Smoother, Array, Array | None]) -> tuple[Array, Array]:
            step, state, kick = row
            push = matmul(step.gramians, matmul(step.priors, later - _coasted(state, step.durations)))
            return (_coasted(later - (push if kick is None else push + kick), -step.durations),) * 2

        rows = jax.tree.map(lambda leaf: leaf[1:], (self, filtered[:-1], kicks))
        return jnp.concatenate([filtered[:1], jax.lax.scan(back, last, rows, reverse=True)[1], last[None]])


def _halves(frames: Frames) -> tuple[Array, Array]:
    """The columns that have a place, and `M`."""
    return frames[..., : 1 + frames.shape[-2] // 2], parts_of(frames).sway


def _whole(states: Array, sway: Array) -> Frames:
    place, velocity = jnp.split(states, 2, axis=-2)
    return Parts(place, velocity, sway).frames()


class InertialMetric(NamedTuple):
    """It answers as a `Metric` does. `M` has no place, so its own is that of first order."""

    smoother: Smoother
    of_sway: Metric
    has_free_end: bool

    def _solved(self, first: Array, forces: Array, last: Array, kicks: Array | None = None) -> Array:
        filtered = self.smoother.filtered(first, forces)
        return self.smoother.smoothed(filtered, last + filtered[-1] if self.has_free_end else last, kicks)

    def response(self, forces: Frames) -> Frames:
        states, sway = _halves(forces)
        still = jnp.zeros_like(states[0])
        return _whole(self._solved(still, states, still), self.of_sway.response(sway))

    def extension(self, first: Array, last: Array) -> Frames:
        (first, first_sway), (last, last_sway) = _halves(first), _halves(last)
        blank = jnp.zeros((len(self.of_sway.links), *first.shape))
        return _whole(self._solved(first, blank, last), self.of_sway.extension(first_sway, last_sway))

    def coloured(self, white: Frames) -> Frames:
        states, sway = _halves(white)
        still, kicks = jnp.zeros_like(states), matmul(linalg.cholesky(self.smoother.gramians), states[:-1])
        last = self.has_free_end * matmul(linalg.cholesky(self.smoother.covs[-1]), states[-1])
        return _whole(self.smoother.smoothed(still, last, kicks), self.of_sway.coloured(sway))


def inertial_metric(
    knots: Times, horizon: Scalar, stiffness: Matrices, has_free_end: bool, curvatures: Matrices | None
) -> InertialMetric:
    half, spans = stiffness.shape[-1] // 2, jnp.diff(knots)
    give = jnp.broadcast_to(np.eye(half, dtype=stiffness.dtype), (len(spans), *stiffness.shape[1:-2], half, half))
    if curvatures is not None:
        curvatures = curvatures[..., half:, half:]
        give = linalg.definite_inverse((curvatures[1:] + curvatures[:-1]) / 2)[0]
    give, duration = spans[:, None, None, None, None] * give, horizon * spans[:, None, None, None, None]
    gramians = jnp.block([[duration**2 / 3 * give, duration / 2 * give], [duration / 2 * give, give]])

    def observe(cov: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        duration, gramian, stiffness, span = row
        prior = linalg.definite_inverse(_coasted(_coasted(cov, duration).mT, duration) + gramian)[0]
        cov = linalg.definite_inverse(prior + span * stiffness)[0]
        return cov, (prior, cov)

    rows = horizon * spans, gramians, stiffness[1:], links_between(knots)[1][1:]
    smoother = Smoother(*rows[:2], *jax.lax.scan(observe, jnp.zeros_like(stiffness[0]), rows)[1])
    return InertialMetric(
        smoother, laplacian(knots, stiffness[..., half:, half:], has_free_end, curvatures), has_free_end
    )
