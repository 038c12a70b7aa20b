"""Schrödinger bridges between Gaussians under a drift, which is made linear along each of them. All is NumPy's float64.

Under `dX = (A(t) X + b(t) + u) dt + sqrt(2 gamma) dW`, the end of an unsteered path is `Phi x + c` plus noise of
covariance `2 gamma W`, where `W` is the controllability Gramian. The bridge is the usual one in the metric of `1 / W`.
`A` and `b` are the drift's best linear fit over the bridge's own law at each time, so the two are found in turns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.streams.bridges import Normals, contraction

# `drift(times, points)` takes `(m,)` and `(m, k, n, d)`.
Drift = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Propagator(NamedTuple):
    """A point `x` becomes `gain @ x + shift`, with the covariance `2 gamma gramian`."""

    gain: np.ndarray
    shift: np.ndarray
    gramian: np.ndarray

    def then(self, later: "Propagator") -> "Propagator":
        moved = later.carry(Normals(self.shift, self.gramian), 0.5)
        return Propagator(later.gain @ self.gain, *moved)

    def carry(self, law: Normals, gamma: float) -> Normals:
        covs = self.gain @ law.covs @ self.gain.mT + 2 * gamma * self.gramian
        return Normals(applied(self.gain, law.means) + self.shift, covs)


def applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def taken(parts: Any, index: Any) -> Any:
    return type(parts)(*(leaf[index] for leaf in parts))


def _stacked(rows: list[Any]) -> Any:
    return type(rows[0])(*map(np.stack, zip(*rows, strict=True)))


@functools.cache
def _normals(dim: int) -> np.ndarray:
    """Opposite pairs of points with a standard normal's covariance."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(dim + 6, dim)))[0]
    return np.r_[half, -half] * len(half) ** 0.5


def _factors(covs: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covs * (1 + 1e-9 * np.eye(covs.shape[-1])))


def _half_steps(drift: Drift, times: np.ndarray, durations: np.ndarray, laws: Normals) -> Propagator:
    """Over half of each duration, under the drift's linear fit to these laws."""
    normals, factors = _normals(laws.means.shape[-1]), _factors(laws.covs)
    values = drift(times, laws.means[..., None, :] + normals @ factors.mT)
    means, slopes = values.mean(axis=-2), values.mT @ normals / len(normals)
    jacobians, eye = np.linalg.solve(factors.mT, slopes.mT).mT, np.eye(normals.shape[1])
    # The exponential by scaling and squaring, which a stiff drift needs.
    rates, lengths = jacobians * durations[:, None, None, None] / 2, durations[:, None, None, None] / 2
    halvings = int(np.ceil(np.log2(max(8 * np.abs(rates).sum(axis=-1).max(), 1))))
    rates, lengths = rates / 2**halvings, lengths / 2**halvings
    middle = eye + rates @ (eye + rates / 3) / 2
    shift = applied(lengths * middle, means - applied(jacobians, laws.means))
    step = Propagator(eye + rates @ middle, shift, lengths * middle @ middle.mT)
    for _ in range(halvings):
        step = step.then(step)
    return step


def unsteered(drift: Drift, times: np.ndarray, start: Normals, gamma: float) -> tuple[Normals, Propagator, Propagator]:
    """About where each Gaussian goes with no control: its law at these times, each step, and all the steps as one."""
    laws, steps = [start], []
    for time, duration in zip(times[:-1], np.diff(times), strict=True):
        middle = laws[-1]
        for share in (0, 0.5):
            half = taken(_half_steps(drift, time + share * duration[None], duration[None], taken(middle, None)), 0)
            middle = half.carry(laws[-1], gamma)
        laws.append(half.carry(middle, gamma))
        steps.append(half.then(half))
    return _stacked(laws), _stacked(steps), functools.reduce(Propagator.then, steps)


def coupled(whole: Propagator, start: Normals, end: Normals, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends' optimal cross-covariance, and the control's cost. The arguments are broadcast."""
    early, late, metric = _factors(start.covs), _factors(end.covs), np.linalg.inv(whole.gramian)
    overlap = (whole.gain @ early).mT @ metric @ late
    correlation, carried = contraction(overlap, gamma), whole.carry(start, 0)
    miss, eye = end.means - carried.means, np.eye(overlap.shape[-1])
    squares = np.sum(metric * (carried.covs + end.covs) - 2 * overlap * correlation, axis=(-2, -1))
    costs = (np.sum(miss * applied(metric, miss), axis=-1) + squares) / 2
    if gamma > 0:
        doubt = late @ (eye * (1 + 1e-12) - correlation.mT @ correlation) @ late.mT
        costs -= gamma * (len(eye) + np.linalg.slogdet(metric @ doubt / (2 * gamma))[1])
    return early @ correlation @ late.mT, costs


class Steered(NamedTuple):
    """Bridges: their `laws` at each time, and the linear drift's `halves` of the steps between those."""

    laws: Normals
    halves: Propagator


def steered(drift: Drift, times: np.ndarray, laws: Normals, start: Normals, end: Normals, gamma: float) -> Steered:
    """The bridges under the drift's linear fit along `laws`."""
    middles = Normals(*((leaf[1:] + leaf[:-1]) / 2 for leaf in laws))
    halves = _half_steps(drift, (times[1:] + times[:-1]) / 2, np.diff(times), middles)
    steps, eye = halves.then(halves), np.broadcast_to(np.eye(start.means.shape[-1]), start.covs.shape)
    so_far, onward = [Propagator(eye, 0 * start.means, 0 * eye)], [eye]
    for index in range(len(times) - 1):
        so_far.append(so_far[-1].then(taken(steps, index)))
        onward.append(onward[-1] @ steps.gain[-1 - index])
    whole, now = so_far[-1], _stacked(so_far)
    cross = coupled(whole, start, end, gamma)[0]
    # A path is the unsteered one, plus `pull` times its miss at the end.
    with_end = now.gramian @ np.stack(onward[::-1]).mT
    pull = with_end @ np.linalg.inv(whole.gramian)
    keep = now.gain - pull @ whole.gain
    means = applied(keep, start.means) + now.shift + applied(pull, end.means - whole.shift)
    covs = keep @ (start.covs @ keep.mT + 2 * cross @ pull.mT) + pull @ end.covs @ pull.mT
    covs += 2 * gamma * (now.gramian - pull @ with_end.mT)
    means[-1], covs[-1] = end
    return Steered(Normals(means, (covs + covs.mT) / 2), halves)


def frames_of(bridges: Steered) -> np.ndarray:
    """`[mean | factor]` at each time, with factors that turn as the drift turns them, and no more."""
    factors, gains = _factors(bridges.laws.covs), bridges.halves.gain
    left, _, right = np.linalg.svd(np.linalg.solve(gains, factors[1:]).mT @ gains @ factors[:-1])
    turn = np.eye(factors.shape[-1])
    for index, step in enumerate(left @ right):
        turn = step @ turn
        factors[index + 1] = factors[index + 1] @ turn
    return np.concatenate([bridges.laws.means[..., None], factors], axis=-1)
