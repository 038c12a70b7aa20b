"""The optimum of a two-dimensional bridge with a potential and an entropy term, on a grid.

Sinkhorn's iteration runs on the Feynman–Kac kernel, which alternates a heat step with `exp(-potential dt / (2 gamma))`.
The entropy term joins the potential as `weight * log p`, by a damped fixed-point iteration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from nfist_jax.base.arrays import floats
from nfist_jax.measures import Gaussian
from nfist_jax.problems.task import Task
from nfist_jax.reference.metrics import Floats

TINY = 1e-300
MOST_SWEEPS = 400


class GridOptimum(NamedTuple):
    """The least `cost`, and the `density` that attains it at each of `times` on the grid `x` by `y`."""

    cost: float
    times: Floats
    x: Floats
    y: Floats
    density: Floats


def _axis(ends: list[Gaussian], index: int, reach: float, spacing: float) -> Floats:
    centres = [float(end.mean[index]) for end in ends]
    margin = 5.5 * max(float(end._covariance()[index, index]) ** 0.5 for end in ends)
    # Across the line of travel, the population needs room to go round things.
    margin = max(margin, reach - np.ptp(centres) / 2)
    return np.arange(min(centres) - margin, max(centres) + margin, spacing)


def _heat(axis: Floats, variance: float) -> Floats:
    kernel = np.exp(-((axis[:, None] - axis) ** 2) / (2 * variance))
    kernel[kernel < 1e-40] = 0  # Products with denormal numbers are slow.
    return kernel / kernel[len(axis) // 2].sum()


def _mass(law: Gaussian, points: Floats) -> Floats:
    offsets = points - floats(law.mean)
    mass = np.exp(-np.sum(offsets @ np.linalg.inv(floats(law._covariance())) * offsets, axis=-1) / 2)
    return mass / mass.sum()


def grid_optimum(
    task: Task,
    *,
    potential: Callable[[Floats], Any] | None = None,
    entropy_weight: float | None = None,
    spacing: float = 0.05,
    steps: int = 100,
    tolerance: float = 1e-5,
) -> GridOptimum:
    """Solve a 2-D `Planning` or `Bridge` between Gaussians, ignoring `keep_out`.

    For a `Problem`, give its cost per unit time as `potential(points)`, for points `(n, 2)`, and an `entropy_weight`.
    """
    ends: list[Any] = [task.initial, task.target]
    if not all(isinstance(end, Gaussian) and end.dim == 2 for end in ends) or task.kl_weight is not None:
        raise ValueError(
            "the grid reference needs a Gaussian initial law and target in two dimensions, and no kl_weight"
        )
    gamma, dt = float(task.gamma), float(task.horizon) / steps
    if 2 * gamma * dt < 0.6 * spacing**2:
        raise ValueError(
            f"a step diffuses less than spacing={spacing} resolves; lower spacing or steps, or raise gamma"
        )
    weight = float(getattr(task, "entropy_weight", 0.0) if entropy_weight is None else entropy_weight)
    potential = potential or getattr(task, "_obstacle_cost", lambda points: np.zeros(len(points)))

    x, y = (_axis(ends, index, 5.0, spacing) for index in range(2))
    points = np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1)
    field = floats(potential(points.reshape(-1, 2))).reshape(points.shape[:2])
    start, end = (_mass(law, points) for law in ends)
    left, right = _heat(x, 2 * gamma * dt), _heat(y, 2 * gamma * dt)
    durations = np.r_[dt / 2, np.full(steps - 1, dt), dt / 2][:, None, None]

    crowding = np.zeros((steps + 1, *field.shape))
    forward, backward = np.empty_like(crowding), np.empty_like(crowding)
    survival, last, cost = np.exp(-durations * field / (2 * gamma)), np.ones_like(field), np.inf
    for _ in range(MOST_SWEEPS):
        backward[-1] = last
        for i in reversed(range(steps)):
            backward[i] = left @ (survival[i + 1] * backward[i + 1]) @ right
        first = start / (survival[0] * backward[0] + TINY)
        forward[0] = first * survival[0]
        for i in range(steps):
            forward[i + 1] = survival[i + 1] * (left @ forward[i] @ right)
        miss = np.abs(forward[-1] * last - end).sum()

        # The dual value, whose error is of second order in the miss.
        last = end / (forward[-1] + TINY)
        previous, cost = (
            cost,
            2 * gamma * (xlogy(start, first / (start + TINY) + TINY).sum() + xlogy(end, last + TINY).sum()),
        )
        if weight:
            mass = forward * backward
            log_density = np.log(mass / spacing**2 + 1e-12)
            cost += weight * np.sum(durations * mass * (log_density - crowding))
            crowding += 0.6 * (log_density - crowding)
            survival = np.exp(-durations * (field + weight * crowding) / (2 * gamma))
        if miss < 300 * tolerance and abs(cost - previous) < tolerance * abs(cost):
            return GridOptimum(float(cost), floats(np.arange(steps + 1) * dt), x, y, forward * backward / spacing**2)
    raise FloatingPointError(f"the grid reference did not converge in {MOST_SWEEPS} sweeps")
