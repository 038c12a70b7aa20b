"""Problems whose population stays Gaussian: the mean and covariance at each time, in closed form or by Riccati."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_sylvester, sqrtm

from nfist_jax.base.arrays import as_float64
from nfist_jax.reference.metrics import Floats, Trajectories

# The mean and the covariance at a time. Independent axes give a vector of variances instead.
Moments = Callable[[float], tuple[Floats, Floats]]


def integrate(rate: Callable[[float, Floats], Any], span: tuple[float, float], start: Any) -> Callable[[Any], Floats]:
    return solve_ivp(
        rate, span, np.ravel(as_float64(start)), method="DOP853", rtol=1e-10, atol=1e-12, dense_output=True
    ).sol


def single_well(mean: Floats, var: Floats, well: Floats, well_var: Floats, gamma: float, horizon: float) -> Moments:
    """The control is `(well - x) / (reach - t)`, with `reach = horizon + 2 well_var`."""
    reach = horizon + 2 * well_var

    def moments(t: float) -> tuple[Floats, Floats]:
        kept = 1 - t / reach
        return well + kept * (mean - well), kept**2 * var + 2 * gamma * t * kept

    return moments


def bridge(start: tuple[Floats, Floats], end: tuple[Floats, Floats], gamma: float, horizon: float) -> Moments:
    (mean_a, a), (mean_b, b), noise = start, end, gamma * horizon
    if a.ndim == 1:
        eye, cross = as_float64(1.0), np.sqrt(a * b + noise**2) - noise
    else:
        eye, root = np.eye(len(a)), sqrtm(a).real
        cross = root @ sqrtm(root @ b @ root + noise**2 * eye).real @ np.linalg.inv(root) - noise * eye

    def moments(t: float) -> tuple[Floats, Floats]:
        s = t / horizon
        return (1 - s) * mean_a + s * mean_b, (1 - s) ** 2 * a + s**2 * b + s * (1 - s) * (
            cross + cross.T + 2 * noise * eye
        )

    return moments


def systemic_risk(
    mean: Floats, var: Floats, *, a: float, q: float, epsilon: float, c: float, sigma: float, horizon: float
) -> Moments:
    """The control is `(q + eta) (mean - x)`, where `eta` solves a Riccati equation backwards from `c`."""
    eta = integrate(lambda t, eta: eta**2 + 2 * (a + q) * eta - (epsilon - q**2), (horizon, 0), c)
    variance = integrate(lambda t, var: sigma**2 - 2 * (a + q + eta(t)) * var, (0, horizon), var)
    return lambda t: (mean, variance(t))


def riccati(drift: Floats, running: Floats, terminal: Floats, horizon: float) -> Callable[[float], Floats]:
    """`P(t)`, for the drift `A x` and the costs `x' running x / 2` and `x' terminal x / 2`. The control is `-P x`."""

    def rate(t: float, flat: Floats) -> Floats:
        gain = flat.reshape(drift.shape)
        return np.ravel(gain @ gain - gain @ drift - drift.T @ gain - running)

    solution = integrate(rate, (horizon, 0), terminal)
    return lambda t: solution(t).reshape(drift.shape)


def follow(moments: Moments, x: Floats, times: Floats, at: Floats | None) -> Trajectories:
    """The probability flow, whose velocity is a symmetric linear map of the distance from the mean."""
    mean, spread = moments(0.0)
    laws = [moments(t) for t in times]
    if spread.ndim == 1:
        positions = np.stack([now + np.sqrt(var / spread) * (x - mean) for now, var in laws])
        return Trajectories(
            positions,
            np.stack([(now - y) / var for (now, var), y in zip(laws, positions if at is None else at, strict=True)]),
        )

    def rate(t: float, flat: Floats) -> Floats:
        change = (moments(t + 1e-5)[1] - moments(t - 1e-5)[1]) / 2e-5
        return np.ravel(solve_sylvester(moments(t)[1], moments(t)[1], change) @ flat.reshape(spread.shape))

    linear = integrate(rate, (0, times.max()), np.eye(len(mean)))
    positions = np.stack(
        [now + (x - mean) @ linear(t).reshape(spread.shape).T for (now, _), t in zip(laws, times, strict=True)]
    )
    return Trajectories(
        positions,
        np.stack(
            [
                np.linalg.solve(cov, (now - y).T).T
                for (now, cov), y in zip(laws, positions if at is None else at, strict=True)
            ]
        ),
    )
