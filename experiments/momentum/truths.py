"""The optimum with momentum, in float64, by methods that share nothing with the solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from nfist_jax.reference.gaussian import solve_ode

Law = tuple[np.ndarray, np.ndarray]


def bridge_cost(start: Law, end: Law, gamma: float, horizon: float) -> float:
    """Between Gaussians: `2 gamma` times the least divergence of their coupling from that of the free motion.

    The coupling's cross-covariance solves a fixed point, which Sinkhorn's iteration reaches on Gaussians.
    """
    eye = np.eye(len(start[0]) // 2)
    coasting = np.kron([[1, horizon], [0, 1]], eye)
    noise = 2 * gamma * np.kron([[horizon**3 / 3, horizon**2 / 2], [horizon**2 / 2, horizon]], eye)
    (first, before), (last, after), precision = start, end, np.linalg.inv(noise)
    link = precision @ coasting
    # The end given the start has the covariance S, with S + S link before link^T S = after.
    root = scipy.linalg.sqrtm(link @ before @ link.T).real
    inner = scipy.linalg.sqrtm(np.eye(len(root)) / 4 + root @ after @ root).real - np.eye(len(root)) / 2
    doubt = np.linalg.solve(root, np.linalg.solve(root, inner).T)
    miss, gain = last - coasting @ first, doubt @ link - coasting
    spread = np.trace(precision @ (doubt + gain @ before @ gain.T)) + miss @ precision @ miss
    return float(gamma * (spread - len(miss) - np.linalg.slogdet(precision @ doubt)[1]))


def riccati(dynamics: np.ndarray, running: np.ndarray, final: np.ndarray, horizon: float) -> Callable[[float], Any]:
    """The optimal control as a matrix on `[x, v, 1]`, under costs that are half these quadratic forms in that."""
    size = len(dynamics)
    steered = np.eye(size)[size // 2 : -1]

    def rate(t: float, flat: np.ndarray) -> np.ndarray:
        value = flat.reshape(size, size)
        return -np.ravel(running + dynamics.T @ value + value @ dynamics - value @ steered.T @ steered @ value)

    values = solve_ode(rate, (horizon, 0), final.ravel())
    return lambda t: -steered @ values(t).reshape(size, size)


def on_a_line(task: Any, potential: Callable[..., Any], steps: int = 50) -> float:
    """Between Gaussians with independent axes, by Sinkhorn's iteration on a grid of positions and velocities.

    Places are `dv dt` apart and are taken half way through each step, so coasting is a whole shift.
    """
    gamma, horizon = float(task.gamma), float(task.horizon)
    ends = [(np.asarray(law.mean, float), np.asarray(law.std, float)) for law in (task.initial, task.target)]
    dt, (positions, velocities) = horizon / steps, np.transpose([mean for mean, _ in ends])
    dv, fastest = np.sqrt(2 * gamma * dt), np.abs(velocities).max() + (1.5 * np.ptp(positions) + 10) / horizon
    count, reach = int((fastest + 3 * np.sqrt(gamma * horizon)) / dv), 4 + 0.4 * horizon * np.abs(velocities).max()
    x, shifts = np.arange(positions.min() - reach, positions.max() + reach, dv * dt), np.arange(-count, count + 1)
    v, kernel = dv * shifts[:, None], scipy.stats.norm.pdf(shifts[:, None] - shifts)
    tolls = np.exp(-np.asarray(potential(x, dt * (np.arange(steps)[:, None] + 0.5)), float) * dt / (2 * gamma))

    def masses(mean: np.ndarray, std: np.ndarray, lead: float) -> np.ndarray:
        logs = -(((x + lead * v - mean[0]) / std[0]) ** 2 + ((v - mean[1]) / std[1]) ** 2) / 2
        return np.where(logs > -40, scipy.special.softmax(logs), 0)

    def carried(values: np.ndarray, way: int) -> np.ndarray:
        for index, toll in enumerate(tolls[::way]):
            values = kernel @ (toll * (values if index == 0 else _shifted(values, way * shifts)))
        return values + 1e-300

    first, last, cost = masses(*ends[0], -dt / 2), masses(*ends[1], dt / 2), np.inf
    final = np.ones_like(last)
    for _ in range(2000):
        ahead = carried(final, -1)
        final, before = last / carried(first / ahead, 1), cost
        cost = 2 * gamma * np.sum(scipy.special.xlogy(last, final) - first * np.log(ahead))
        if abs(cost - before) < 1e-6 * abs(cost):
            break
    return float(cost)


def _shifted(rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """What leaves the grid is lost. To come back in on the other side would be a short cut."""
    sources = np.arange(rows.shape[1]) - shifts[:, None]
    is_inside = (sources >= 0) & (sources < rows.shape[1])
    return is_inside * np.take_along_axis(rows, is_inside * sources, axis=1)
