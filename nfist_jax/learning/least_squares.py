"""Levenberg and Marquardt's method, on the host, for `sum over legs of size |residuals|^2 / 2 + ridge . unknowns^2 / 2`.

A leg's `size` is the number of points that its residuals are worth, so the sum is about a negative log-likelihood.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy

from nfist_jax.base.arrays import floats, on_device
from nfist_jax.base.driving import rehearse
from nfist_jax.learning.prediction import Comparison, jacobians, predicted

# The SDE's steps are made shorter until the drift changes by less than this share of a step's length within one.
MOST_CHANGE, MOST_STEPS = 0.15, 512
# It has settled when a step would gain less than this many nats of likelihood, or this share of what is left.
LEAST_GAIN, LEAST_SHARE = 0.02, 1e-3
FIRST_DAMPING, MOST_DAMPING = 0.1, 1e6


class Estimate(NamedTuple):
    """The `legs` have as many steps as these unknowns need. Their `residuals` and `halves` are times the root of each one's size."""

    unknowns: np.ndarray
    legs: list[Comparison]
    residuals: np.ndarray
    halves: np.ndarray | None = None
    is_settled: bool = False


def _steps_for(steps: int, change: float) -> int:
    wanted = steps * np.nan_to_num(change, nan=4 * MOST_CHANGE).clip(max=4 * MOST_CHANGE) / MOST_CHANGE
    return steps if wanted <= steps else int(min(1.3 * wanted + 1, MOST_STEPS))


class Objective(NamedTuple):
    sizes: np.ndarray
    is_free: np.ndarray

    def at(self, legs, unknowns):
        there = on_device(unknowns)
        found = jax.device_get([predicted(leg, there) for leg in legs])
        return np.sqrt(self.sizes)[:, None] * floats([r for r, _ in found]), [c for _, c in found]

    def resolved(self, legs, unknowns, found=None):
        while True:
            r, changes = found or self.at(legs, unknowns)
            finer = [leg._replace(steps=np.int32(_steps_for(int(leg.steps), c))) for leg, c in zip(legs, changes)]
            if all(a.steps == b.steps for a, b in zip(legs, finer)):
                return legs, r
            legs, found = finer, None

    def halves(self, legs, unknowns):
        there = on_device(unknowns)
        return np.sqrt(self.sizes)[:, None, None, None] * floats(jax.device_get([jacobians(leg, there) for leg in legs]))[..., self.is_free]


def minimise(obj, legs, unknowns, ridge, most=100, share=LEAST_SHARE, log=False, damping=FIRST_DAMPING):
    legs, r = obj.resolved(legs, unknowns)
    scales = 0
    free = obj.is_free
    loss = lambda r, u: (np.sum(r**2) + ridge @ u**2) / 2
    for it in range(most):
        H = obj.halves(legs, unknowns); J = H.mean(axis=1).reshape(-1, H.shape[-1])
        G = J.T @ J + np.diag(ridge[free]); g = J.T @ r.ravel() + (ridge * unknowns)[free]
        scales = np.maximum(scales * 0.5, np.diag(G)) + 1e-300
        now = loss(r, unknowns); s = np.sqrt(scales)
        w, V = np.linalg.eigh(G / s / s[:, None]); w = w.clip(0); c = V.T @ (g / s)
        least = max(LEAST_GAIN, share * now)
        if log: print(it, round(now, 2), f"{damping:.1e}", unknowns[-5:].round(3), [int(l.steps) for l in legs])
        if np.sum(c**2 / (w + 1e-7)) / 2 < least: return Estimate(unknowns, legs, r, H, True), it
        while damping < MOST_DAMPING:
            step = -V @ (c / (w + damping)) / s
            trial = unknowns.copy(); trial[free] += step
            found = obj.at(legs, trial) if abs(trial[-1] - unknowns[-1]) < 2 else None
            gain = now - loss(found[0], trial) if found else -1
            if gain > 0: break
            damping *= 5
        else: return Estimate(unknowns, legs, r, H, True), it
        ratio = gain / (-g @ step - step @ G @ step / 2)
        damping *= 1 / 8 if ratio > 0.7 else 1 if ratio > .25 else 2
        unknowns = trial; legs, r = obj.resolved(legs, unknowns, found)
        if gain < least and ratio < .7: return Estimate(unknowns, legs, r, H, True), it
    return Estimate(unknowns, legs, r, H, False), it
