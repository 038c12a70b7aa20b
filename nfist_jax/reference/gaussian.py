"""Linear-quadratic problems, whose population stays Gaussian: closed forms and Riccati equations.

Agents follow `dX = drift dt + sqrt(2 gamma) dW`. If the optimal drift is linear in `X`, the law at time `t` is
`N(m(t), C(t))`, and each problem here gives `m` and `C`. The probability flow and the score are then

    dx/dt = dm/dt + S (x - m),  where the symmetric matrix S solves the Lyapunov equation  S C + C S = dC/dt
    score = C^-1 (m - x)
"""

from collections.abc import Callable
from typing import Any, Final

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import solve_sylvester, sqrtm

from nfist_jax.base.arrays import as_float64
from nfist_jax.reference.metrics import Floats, Trajectories

# The step of the central difference for dC/dt. Its error is of order step^2 from truncation and 1e-16 / step from
# rounding, which balance near this value.
COVARIANCE_TIME_STEP: Final = 1e-5

# A function that gives the mean and the covariance at a time. With independent axes it gives a vector of variances.
MomentPath = Callable[[float], tuple[Floats, Floats]]


def solve_ode(rate: Callable[[float, Floats], Any], span: tuple[float, float], start: Any) -> Callable[[Any], Floats]:
    """Solve `dy/dt = rate(t, y)` from `y(span[0]) = start`, and return the flattened `y` as a function of time."""
    flat_start = np.ravel(as_float64(start))
    return solve_ivp(rate, span, flat_start, method="DOP853", rtol=1e-10, atol=1e-12, dense_output=True).sol


def single_well(mean: Floats, var: Floats, well: Floats, well_var: Floats, gamma: float, horizon: float) -> MomentPath:
    """Return the moments under the optimal control towards one quadratic well.

    The control is `(well - x) / (focus_time - t)`, with `focus_time = horizon + 2 well_var`. It contracts distances
    from the well by `k = 1 - t / focus_time`, so that `m = well + k (mean - well)` and `C = k^2 var + 2 gamma t k`.
    """
    focus_time = horizon + 2 * well_var

    def moments(t: float) -> tuple[Floats, Floats]:
        contraction = 1 - t / focus_time
        return well + contraction * (mean - well), contraction**2 * var + 2 * gamma * t * contraction

    return moments


def bridge(start: tuple[Floats, Floats], end: tuple[Floats, Floats], gamma: float, horizon: float) -> MomentPath:
    """Return the moments of the Schrödinger bridge between two Gaussians, each given as a mean and a covariance.

    With end covariances `A` and `B`, `noise = gamma horizon` and the phase `s = t / horizon`,

        K = A^1/2 (A^1/2 B A^1/2 + noise^2 I)^1/2 A^-1/2 - noise I    (the cross-covariance of the two ends)
        C = (1 - s)^2 A + s^2 B + s (1 - s) (K + K' + 2 noise I)
    """
    start_mean, start_cov = start
    end_mean, end_cov = end
    noise = gamma * horizon
    if start_cov.ndim == 1:
        identity = as_float64(1.0)
        cross_cov = np.sqrt(start_cov * end_cov + noise**2) - noise
    else:
        identity = np.eye(len(start_cov))
        start_root = sqrtm(start_cov).real
        inner_root = sqrtm(start_root @ end_cov @ start_root + noise**2 * identity).real
        cross_cov = start_root @ inner_root @ np.linalg.inv(start_root) - noise * identity
    mixed_term = cross_cov + cross_cov.T + 2 * noise * identity

    def moments(t: float) -> tuple[Floats, Floats]:
        phase = t / horizon
        mean = (1 - phase) * start_mean + phase * end_mean
        cov = (1 - phase) ** 2 * start_cov + phase**2 * end_cov + phase * (1 - phase) * mixed_term
        return mean, cov

    return moments


def systemic_risk(
    mean: Floats, var: Floats, *, a: float, q: float, epsilon: float, c: float, sigma: float, horizon: float
) -> MomentPath:
    """Return the moments of the banks' reserves under the optimal control, `(q + eta) (mean - x)`.

    The mean stays where it is. `eta` solves a Riccati equation backwards, and the variance then follows forwards:

        d eta/dt = eta^2 + 2 (a + q) eta - (epsilon - q^2),  eta(horizon) = c
        dC/dt = sigma^2 - 2 (a + q + eta) C
    """
    eta = solve_ode(lambda t, eta: eta**2 + 2 * (a + q) * eta - (epsilon - q**2), (horizon, 0), c)
    variance = solve_ode(lambda t, var: sigma**2 - 2 * (a + q + eta(t)) * var, (0, horizon), var)
    return lambda t: (mean, variance(t))


def riccati_gain(drift: Floats, running: Floats, terminal: Floats, horizon: float) -> Callable[[float], Floats]:
    """Return the gain `P(t)` of the linear-quadratic regulator, whose optimal control is `-P x`.

    For the drift `A x` and the costs `x' running x / 2` and `x' terminal x / 2`, it solves

        dP/dt = P P - P A - A' P - running,  P(horizon) = terminal
    """

    def rate(t: float, flat: Floats) -> Floats:
        gain = flat.reshape(drift.shape)
        return np.ravel(gain @ gain - gain @ drift - drift.T @ gain - running)

    solution = solve_ode(rate, (horizon, 0), terminal)
    return lambda t: solution(t).reshape(drift.shape)


def _flow_matrix(moments: MomentPath, dim: int, end: float) -> Callable[[float], Floats]:
    """Return `M(t)`, which takes `x(0) - m(0)` to `x(t) - m(t)`. It solves `dM/dt = S M` from the identity."""

    def rate(t: float, flat: Floats) -> Floats:
        cov, step = moments(t)[1], COVARIANCE_TIME_STEP
        cov_rate = (moments(t + step)[1] - moments(t - step)[1]) / (2 * step)
        return np.ravel(solve_sylvester(cov, cov, cov_rate) @ flat.reshape(dim, dim))

    solution = solve_ode(rate, (0, end), np.eye(dim))
    return lambda t: solution(t).reshape(dim, dim)


def _score(mean: Floats, cov: Floats, points: Floats) -> Floats:
    if cov.ndim == 1:
        return (mean - points) / cov
    return as_float64(np.linalg.solve(cov, (mean - points).T).T)


def gaussian_flow(moments: MomentPath, x: Floats, times: Floats, at: Floats | None) -> Trajectories:
    """Return the probability flow from the points `x`, with the scores at the points `at`, or else along the flow."""
    start_mean, start_cov = moments(0.0)
    offsets = x - start_mean
    laws = [moments(t) for t in times]
    if start_cov.ndim == 1:
        positions = np.stack([mean + np.sqrt(var / start_cov) * offsets for mean, var in laws])
    else:
        matrix = _flow_matrix(moments, len(start_mean), times.max())
        positions = np.stack([mean + offsets @ matrix(t).T for (mean, _), t in zip(laws, times, strict=True)])
    score_points = positions if at is None else at
    scores = [_score(mean, cov, points) for (mean, cov), points in zip(laws, score_points, strict=True)]
    return Trajectories(positions, np.stack(scores))
