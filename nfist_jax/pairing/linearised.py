"""Schrödinger bridges between Gaussians under a drift, by statistical linearisation. All is NumPy's float64.

Under dX = (A(t) X + b(t) + u) dt + sqrt(2 gamma) dW, an uncontrolled path from x is at time t

    F_t x + c_t + noise of covariance 2 gamma G_t,

where F is the state transition matrix and G the controllability Gramian. The ends x and y are coupled as in the usual
bridge, for the cost |y - F_T x - c_T|^2 / 2 in the metric of G_T^-1. The path between them has the mean

    F_t x + c_t + K_t (y - F_T x - c_T),    K_t = G_t F_(t to T)^T G_T^-1.

A and b are the drift's least-squares fit over the bridge's own law at each time, so the two are found in turns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.streams.bridges import Gaussians, optimal_correlation

# `drift(times, points)` takes `(m,)` and `(m, k, n, d)`: n points from each of k Gaussians, at m times.
BatchedDrift = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Propagator(NamedTuple):
    """Uncontrolled motion over some time: `x` goes to `matrix @ x + shift`, with the covariance `2 gamma gramian`."""

    matrix: np.ndarray
    shift: np.ndarray
    gramian: np.ndarray

    def then(self, later: "Propagator") -> "Propagator":
        """Return this motion followed by the `later` one."""
        # At a gamma of one half, a covariance is a Gramian.
        shift, gramian = later.propagate(Gaussians(self.shift, self.gramian), 0.5)
        return Propagator(later.matrix @ self.matrix, shift, gramian)

    def propagate(self, law: Gaussians, gamma: float) -> Gaussians:
        covs = self.matrix @ law.covs @ self.matrix.mT + 2 * gamma * self.gramian
        return Gaussians(batched_matvec(self.matrix, law.means) + self.shift, covs)


class LinearisedBridges(NamedTuple):
    """Bridges' `laws` at some times, and the linear drift's motion over half of each step between those."""

    laws: Gaussians
    half_steps: Propagator


def batched_matvec(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def index_fields(arrays: Any, index: Any) -> Any:
    """Index each field of a named tuple."""
    return type(arrays)(*(leaf[index] for leaf in arrays))


def _stack_fields(rows: list[Any]) -> Any:
    return type(rows[0])(*map(np.stack, zip(*rows, strict=True)))


@functools.cache
def _sigma_points(dim: int) -> np.ndarray:
    """Return antithetic points with exactly a standard normal's mean and covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(dim + 6, dim)))[0]
    return np.r_[half, -half] * len(half) ** 0.5


def _cholesky(covs: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covs * (1 + 1e-9 * np.eye(covs.shape[-1])))


def _half_steps(drift: BatchedDrift, times: np.ndarray, durations: np.ndarray, laws: Gaussians) -> Propagator:
    """Return the motion over half of each duration, under the drift's linear fit to the law at that time."""
    z, factors = _sigma_points(laws.means.shape[-1]), _cholesky(laws.covs)
    drifts = drift(times, laws.means[..., None, :] + z @ factors.mT)
    whitened_jacobians = drifts.mT @ z / len(z)
    jacobians = np.linalg.solve(factors.mT, whitened_jacobians.mT).mT
    intercepts = drifts.mean(axis=-2) - batched_matvec(jacobians, laws.means)

    # The exponential is found by scaling and squaring, which a stiff drift needs.
    exponents, dt = jacobians * durations[:, None, None, None] / 2, durations[:, None, None, None] / 2
    halvings = int(np.ceil(np.log2(max(8 * np.abs(exponents).sum(axis=-1).max(), 1))))
    exponents, dt = exponents / 2**halvings, dt / 2**halvings
    eye = np.eye(z.shape[1])
    # The series of (exp(M) - I) / M, which is the mean of the transition matrix over the step.
    mean_matrix = eye + exponents @ (eye + exponents / 3) / 2
    shift = batched_matvec(dt * mean_matrix, intercepts)
    step = Propagator(eye + exponents @ mean_matrix, shift, dt * mean_matrix @ mean_matrix.mT)
    for _ in range(halvings):
        step = step.then(step)
    return step


def propagate_uncontrolled(
    drift: BatchedDrift, times: np.ndarray, start: Gaussians, gamma: float
) -> tuple[Gaussians, Propagator, Propagator]:
    """Follow each Gaussian with no control, by the midpoint rule.

    Return its laws at these times, the motion of each step, and that of all the steps together.
    """
    laws, steps = [start], []
    for time, duration in zip(times[:-1], np.diff(times), strict=True):
        middle = laws[-1]
        for fraction in (0, 0.5):
            half_steps = _half_steps(
                drift, time + fraction * duration[None], duration[None], index_fields(middle, None)
            )
            half_step = index_fields(half_steps, 0)
            middle = half_step.propagate(laws[-1], gamma)
        laws.append(half_step.propagate(middle, gamma))
        steps.append(half_step.then(half_step))
    return _stack_fields(laws), _stack_fields(steps), functools.reduce(Propagator.then, steps)


def couple_gaussians(
    motion: Propagator, start: Gaussians, end: Gaussians, gamma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends' optimal cross-covariance under this motion, and the control cost. The arguments broadcast."""
    start_factors, end_factors, metric = _cholesky(start.covs), _cholesky(end.covs), np.linalg.inv(motion.gramian)
    overlap = (motion.matrix @ start_factors).mT @ metric @ end_factors
    correlation, noiseless_end = optimal_correlation(overlap, gamma), motion.propagate(start, 0)

    miss = end.means - noiseless_end.means
    mean_term = np.sum(miss * batched_matvec(metric, miss), axis=-1)
    covariance_term = np.sum(metric * (noiseless_end.covs + end.covs) - 2 * overlap * correlation, axis=(-2, -1))
    costs = (mean_term + covariance_term) / 2
    if gamma > 0:
        eye = np.eye(overlap.shape[-1])
        conditional_covs = end_factors @ (eye * (1 + 1e-12) - correlation.mT @ correlation) @ end_factors.mT
        costs -= gamma * (len(eye) + np.linalg.slogdet(metric @ conditional_covs / (2 * gamma))[1])
    return start_factors @ correlation @ end_factors.mT, costs


def bridges_about(
    drift: BatchedDrift, times: np.ndarray, laws: Gaussians, start: Gaussians, end: Gaussians, gamma: float
) -> LinearisedBridges:
    """Return the bridges from `start` to `end`, under the drift's linear fit to the `laws` at these times."""
    middles = Gaussians(*((leaf[1:] + leaf[:-1]) / 2 for leaf in laws))
    half_steps = _half_steps(drift, (times[1:] + times[:-1]) / 2, np.diff(times), middles)
    steps = half_steps.then(half_steps)
    eye = np.broadcast_to(np.eye(start.means.shape[-1]), start.covs.shape)
    from_start, matrices_to_end = [Propagator(eye, 0 * start.means, 0 * eye)], [eye]
    for index in range(len(times) - 1):
        from_start.append(from_start[-1].then(index_fields(steps, index)))
        matrices_to_end.append(matrices_to_end[-1] @ steps.matrix[-1 - index])
    whole, so_far = from_start[-1], _stack_fields(from_start)
    cross = couple_gaussians(whole, start, end, gamma)[0]

    # Given its ends x and y, a path's mean is `start_gain @ x + end_gain @ y` and a shift.
    cross_gramians = so_far.gramian @ np.stack(matrices_to_end[::-1]).mT
    end_gain = cross_gramians @ np.linalg.inv(whole.gramian)
    start_gain = so_far.matrix - end_gain @ whole.matrix
    means = batched_matvec(start_gain, start.means) + so_far.shift + batched_matvec(end_gain, end.means - whole.shift)
    covs = start_gain @ (start.covs @ start_gain.mT + 2 * cross @ end_gain.mT) + end_gain @ end.covs @ end_gain.mT
    covs += 2 * gamma * (so_far.gramian - end_gain @ cross_gramians.mT)
    means[-1], covs[-1] = end
    return LinearisedBridges(Gaussians(means, (covs + covs.mT) / 2), half_steps)


def corotating_frames(bridges: LinearisedBridges) -> np.ndarray:
    """Return `[mean | factor]` at each time, with factors that rotate as the drift rotates them, and no more."""
    factors, matrices = _cholesky(bridges.laws.covs), bridges.half_steps.matrix
    # Orthogonal Procrustes aligns each factor with the one before it, when both are taken to the middle of the step.
    left, _, right = np.linalg.svd(np.linalg.solve(matrices, factors[1:]).mT @ matrices @ factors[:-1])
    rotation = np.eye(factors.shape[-1])
    for index, step_rotation in enumerate(left @ right):
        rotation = step_rotation @ rotation
        factors[index + 1] = factors[index + 1] @ rotation
    return np.concatenate([bridges.laws.means[..., None], factors], axis=-1)
