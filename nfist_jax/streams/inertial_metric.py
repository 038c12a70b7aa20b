"""The metric that preconditions descent with momentum: the bi-Laplacian in time, plus the stiffness.

For a move e = [x, v] of a column of the frames, with x' = horizon v,

    e^T H e = integral of (v'^T C v' + e^T K e) dt,

where C is the cost's curvature in the control, and K is the stiffness. H is too ill-conditioned to factorise in
float32. But it is also the precision of an integrated Brownian motion that is observed with the precision K, so a
Kalman (Rauch–Tung–Striebel) smoother solves it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, Times
from nfist_jax.base.linalg import matmul
from nfist_jax.streams.frames import FrameParts, Frames, NodeMatrices, split_frames
from nfist_jax.streams.metric import LaplacianMetric, laplacian_metric, links_and_spans


def _coast(states: Array, duration: Scalar) -> Array:
    """Move each column's position by its velocity, with no acceleration."""
    positions, velocities = jnp.split(states, 2, axis=-2)
    return jnp.concatenate([positions + duration * velocities, velocities], axis=-2)


class KalmanSmoother(NamedTuple):
    """The smoother's matrices for each interval. The `gramians` are the covariances of the process noise.

    `prior_precisions` hold before the interval's last node is observed, and `posterior_covs` after that.
    """

    durations: Times
    gramians: NodeMatrices
    prior_precisions: NodeMatrices
    posterior_covs: NodeMatrices

    def filter(self, first: Array, gradients: Array) -> Array:
        """Return the filtered means from the state `first`. The `gradients` are observations in information form."""

        def step(state: Array, row: tuple[KalmanSmoother, Array]) -> tuple[Array, Array]:
            interval, gradient = row
            information = matmul(interval.prior_precisions, _coast(state, interval.durations)) + gradient
            state = matmul(interval.posterior_covs, information)
            return state, state

        return jnp.concatenate([first[None], jax.lax.scan(step, first, (self, gradients[1:]))[1]])

    def smooth(self, filtered: Array, last: Array, increments: Array | None = None) -> Array:
        """Return the smoothed means, backwards from the state `last`. Any `increments` add to the process noise."""

        def step(later: Array, row: tuple[KalmanSmoother, Array, Array | None]) -> tuple[Array, Array]:
            interval, state, increment = row
            residual = later - _coast(state, interval.durations)
            process_noise = matmul(interval.gramians, matmul(interval.prior_precisions, residual))
            if increment is not None:
                process_noise += increment
            state = _coast(later - process_noise, -interval.durations)
            return state, state

        rows = jax.tree.map(lambda leaf: leaf[1:], (self, filtered[:-1], increments))
        return jnp.concatenate([filtered[:1], jax.lax.scan(step, last, rows, reverse=True)[1], last[None]])


def _split_off_conditional(frames: Frames) -> tuple[Array, Array]:
    """Return the columns that have both a position and a velocity, and `M`."""
    return frames[..., : 1 + frames.shape[-2] // 2], split_frames(frames).conditional_factor


def _join_conditional(states: Array, conditional: Array) -> Frames:
    position, velocity = jnp.split(states, 2, axis=-2)
    return FrameParts(position, velocity, conditional).frames()


class InertialMetric(NamedTuple):
    """The factorised `H`, with the methods of `LaplacianMetric`. `M` has no position, so its metric is first-order."""

    smoother: KalmanSmoother
    conditional_metric: LaplacianMetric
    has_free_end: bool

    def _solve_states(self, first: Array, gradients: Array, last: Array) -> Array:
        filtered = self.smoother.filter(first, gradients)
        return self.smoother.smooth(filtered, last + filtered[-1] if self.has_free_end else last)

    def solve(self, gradients: Frames) -> Frames:
        """Return `H^-1 gradients`, which is zero at the pinned ends."""
        in_states, in_conditional = _split_off_conditional(gradients)
        pinned = jnp.zeros_like(in_states[0])
        states = self._solve_states(pinned, in_states, pinned)
        return _join_conditional(states, self.conditional_metric.solve(in_conditional))

    def extend_from_ends(self, first: Array, last: Array) -> Frames:
        """Return the cheapest move of all the nodes in which the pinned ends move by `first` and `last`."""
        first_state, first_conditional = _split_off_conditional(first)
        last_state, last_conditional = _split_off_conditional(last)
        no_gradients = jnp.zeros((len(self.conditional_metric.links), *first_state.shape))
        states = self._solve_states(first_state, no_gradients, last_state)
        return _join_conditional(states, self.conditional_metric.extend_from_ends(first_conditional, last_conditional))

    def unwhiten(self, white: Frames) -> Frames:
        """Return a move `e` of the nodes with `e^T H e` of about `|white|^2`."""
        white_states, white_conditional = _split_off_conditional(white)
        filtered = jnp.zeros_like(white_states)
        increments = matmul(linalg.cholesky(self.smoother.gramians), white_states[:-1])
        last = matmul(linalg.cholesky(self.smoother.posterior_covs[-1]), white_states[-1])
        if not self.has_free_end:
            last = 0 * last
        states = self.smoother.smooth(filtered, last, increments)
        return _join_conditional(states, self.conditional_metric.unwhiten(white_conditional))


def inertial_metric(
    knots: Times, horizon: Scalar, stiffness: NodeMatrices, has_free_end: bool, curvatures: NodeMatrices | None
) -> InertialMetric:
    """Factorise `H`. The `curvatures` hold `C` at each knot, which is the identity if they are not given."""
    half = stiffness.shape[-1] // 2
    steps = jnp.diff(knots)
    shape = (len(steps), *stiffness.shape[1:-2], half, half)
    inverse_curvatures = jnp.broadcast_to(np.eye(half, dtype=stiffness.dtype), shape)
    if curvatures is not None:
        curvatures = curvatures[..., half:, half:]
        inverse_curvatures = linalg.definite_inverse((curvatures[1:] + curvatures[:-1]) / 2)[0]
    velocity_covs = steps[:, None, None, None, None] * inverse_curvatures
    dt = horizon * steps[:, None, None, None, None]
    gramians = jnp.block([[dt**2 / 3 * velocity_covs, dt / 2 * velocity_covs], [dt / 2 * velocity_covs, velocity_covs]])

    def predict_and_observe(cov: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        duration, gramian, stiffness, span = row
        prior_precision = linalg.definite_inverse(_coast(_coast(cov, duration).mT, duration) + gramian)[0]
        cov = linalg.definite_inverse(prior_precision + span * stiffness)[0]
        return cov, (prior_precision, cov)

    durations = horizon * steps
    rows = durations, gramians, stiffness[1:], links_and_spans(knots)[1][1:]
    priors_and_posteriors = jax.lax.scan(predict_and_observe, jnp.zeros_like(stiffness[0]), rows)[1]
    smoother = KalmanSmoother(durations, gramians, *priors_and_posteriors)
    conditional_metric = laplacian_metric(knots, stiffness[..., half:, half:], has_free_end, curvatures)
    return InertialMetric(smoother, conditional_metric, has_free_end)
