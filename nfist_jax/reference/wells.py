"""Several wells, by the Hopf–Cole transform: the density is `eta * eta_hat`, and each factor solves a heat equation.

`eta` ends as `exp(-V / (4 gamma))`, and `eta_hat` starts as `p_0 / eta`. The score is the sum of their log-gradients,
and the probability-flow velocity is `gamma` times the difference.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import qmc

from nfist_jax.reference import gaussian
from nfist_jax.reference.metrics import Floats, Trajectories

GRID_POINTS = {1: 4001, 2: 401}
# The sampled sums run in blocks of this many terms, which stay in the cache.
BLOCK = 2**15


class WellsTask(NamedTuple):
    mean: Floats
    std: Floats | float
    wells: Floats
    well_std: float
    gamma: float
    horizon: float
    log_weights: Floats | float = 0.0

    def initial_score(self, x: Floats) -> Floats:
        return (self.mean - x) / self.std**2

    def log_terminal(self, y: Floats) -> tuple[Floats, Floats]:
        """`log eta` at the horizon, and its gradient."""
        logits = (y @ self.wells.T - np.sum(self.wells**2, axis=1) / 2) / self.well_std**2 + self.log_weights
        value = logsumexp(logits, axis=-1) - np.sum(y**2, axis=-1) / (2 * self.well_std**2)
        return value / (4 * self.gamma), (softmax(logits, axis=-1) @ self.wells - y) / (
            4 * self.gamma * self.well_std**2
        )


class Factors(Protocol):
    task: WellsTask

    def backward(self, x: Floats, t: float) -> Floats:
        """The gradient of `log eta`."""

    def forward(self, x: Floats, t: float) -> Floats:
        """The gradient of `log eta_hat`."""


class GridFactors:
    """Both heat equations by quadrature on a grid, in one or two dimensions."""

    def __init__(self, task: WellsTask, size: int | None = None) -> None:
        self.task, dim = task, len(task.mean)
        reach = 6 * max(np.max(task.std), np.sqrt(2 * task.gamma * task.horizon), task.well_std)
        corners = np.vstack([task.wells, task.mean])
        self.axes = np.linspace(corners.min(0) - reach, corners.max(0) + reach, size or GRID_POINTS[dim]).T
        points = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        terminal = task.log_terminal(points)[0]
        self.terminal = eta = np.exp(terminal - terminal.max())
        for axis in self.axes:
            eta = np.tensordot(eta, np.exp(-((axis[:, None] - axis) ** 2) / (4 * task.gamma * task.horizon)), (0, 0))
        initial = -_squared((points - task.mean) / task.std) / 2 - np.log(eta + 1e-300)
        self.initial = np.exp(initial - initial.max())

    def _log_gradient(self, values: Floats, x: Floats, time: float) -> Floats:
        """Of `values` after diffusing for `time`."""
        variance = 2 * self.task.gamma * time
        offsets = [axis - column[:, None] for axis, column in zip(self.axes, x.T, strict=True)]
        kernels = [np.exp(-(offset**2) / (2 * variance)) for offset in offsets]
        others = [values] if len(kernels) == 1 else [kernels[1] @ values.T, kernels[0] @ values]
        masses = [kernel * other for kernel, other in zip(kernels, others, strict=True)]
        return (
            np.stack([(mass * offset).sum(1) / mass.sum(1) for mass, offset in zip(masses, offsets, strict=True)], 1)
            / variance
        )

    def _blended(self, values: Floats, x: Floats, time: float, undiffused: Callable[[], Floats]) -> Floats:
        """A kernel narrower than the grid cannot be summed, so short times are interpolated."""
        shortest = np.max(self.axes[:, 1] - self.axes[:, 0]) ** 2 / self.task.gamma
        if time >= shortest:
            return self._log_gradient(values, x, time)
        return time / shortest * self._log_gradient(values, x, shortest) + (1 - time / shortest) * undiffused()

    def backward(self, x: Floats, t: float) -> Floats:
        return self._blended(self.terminal, x, self.task.horizon - t, lambda: self.task.log_terminal(x)[1])

    def forward(self, x: Floats, t: float) -> Floats:
        return self._blended(self.initial, x, t, lambda: self.task.initial_score(x) - self.backward(x, 0.0))


class SampledFactors:
    """Both heat equations by importance sampling, in any dimension.

    With `p = 1 / (4 gamma)`, `(sum phi_j)^p = r sum phi_j^p`. The sum diffuses in closed form, and the bounded ratio
    `r` needs few points. Everything depends on a point only through its products with the wells.
    """

    def __init__(self, task: WellsTask, points: int = 128) -> None:
        self.task, self.power = task, 1 / (4 * task.gamma)
        self.width = task.well_std**2 / self.power
        few, self.some, self.many = (_normals(count, len(task.mean)) for count in (points // 2, points, 8 * points))
        self.at_start = self._smoother(0.0, few)

    def _smoother(self, t: float, normals: Floats) -> Callable[[Floats, bool], Floats]:
        """A function of points that gives `log eta`, or its gradient."""
        task, diffused, wells = self.task, 2 * self.task.gamma * (self.task.horizon - t), self.task.wells
        total, gram, scale = self.width + diffused, wells @ wells.T, task.well_std**2
        kept, halves = self.width / total, np.diag(gram) / 2
        # Under well j's posterior, the logit of well i is a part from the point plus one from j and the draw.
        rest = ((1 - kept) * gram - (halves - scale * task.log_weights)[:, None])[..., None] + np.sqrt(
            kept * diffused
        ) * (wells @ normals.T)[:, None]
        rest = np.exp((rest - rest.max(0)) / scale).reshape(len(wells), -1)
        powered = rest**self.power

        def smooth(x: Floats, gradient: bool) -> Floats:
            products = x @ wells.T
            logs = (products - halves) / total + self.power * task.log_weights
            own = np.exp(kept * (products - products.max(1, keepdims=True)) / scale)
            shares, sums, powers = np.exp(logs - logs.max(1, keepdims=True)), own @ rest, own**self.power @ powered
            ratios = (sums**self.power / powers).reshape(len(x), len(wells), -1)
            masses = ratios.sum(2) * shares
            if not gradient:
                return np.log(masses.sum(1)) + logs.max(1) - _squared(x) / (2 * total)
            ratios = (ratios * shares[..., None]).reshape(sums.shape)
            pulls = own * ((ratios / sums) @ rest.T) - own**self.power * ((ratios / powers) @ powered.T)
            return ((masses + pulls) / masses.sum(1, keepdims=True) @ wells - x) / total

        size = max(BLOCK // rest.shape[1], 16)
        return lambda x, gradient: np.concatenate([smooth(x[i : i + size], gradient) for i in range(0, len(x), size)])

    def backward(self, x: Floats, t: float) -> Floats:
        return self._smoother(t, self.many)(x, True)

    def forward(self, x: Floats, t: float) -> Floats:
        """The mean start of the paths that reach `x`. The proposal holds the Gaussian part of `1 / eta`."""
        task, diffused = self.task, 2 * self.task.gamma * t
        if t < 1e-9:
            return task.initial_score(x) - self.backward(x, 0.0)
        total = self.width + 2 * task.gamma * task.horizon
        precision = np.maximum(1 / task.std**2 - 1 / total, 0.2 / task.std**2) + 1 / diffused
        centres = (task.mean / task.std**2 + x / diffused) / precision
        # Centred on the likeliest start, the proposal is accurate with few points.
        for _ in range(6):
            slope = (task.mean - centres) / task.std**2 + (x - centres) / diffused
            centres = centres + (slope - self.at_start(centres, True)) / precision
        starts = centres[:, None] + self.some / np.sqrt(precision)
        log_eta = self.at_start(np.concatenate(starts), False).reshape(len(x), -1)
        logs = -_squared((starts - task.mean) / task.std) / 2 - _squared(starts - x[:, None]) / (2 * diffused)
        return (
            np.einsum("ns,nsd->nd", softmax(logs - log_eta + _squared(self.some) / 2, axis=1), starts) - x
        ) / diffused


def _squared(x: Floats) -> Floats:
    return np.sum(x**2, axis=-1)


def _normals(count: int, dim: int) -> Floats:
    """Sobol points in mirrored pairs, with exactly unit covariance."""
    half = ndtri(qmc.Sobol(dim, seed=count).random(count // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def follow_factors(
    factors: Factors, x: Floats, times: Floats, at: Floats | None, tolerance: float = 3e-5
) -> Trajectories:
    def velocity(t: float, flat: Floats) -> Floats:
        y = flat.reshape(x.shape)
        return factors.task.gamma * np.ravel(factors.backward(y, t) - factors.forward(y, t))

    span = 0, max(times.max(), 1e-6)
    path = solve_ivp(
        velocity, span, x.ravel(), rtol=tolerance, atol=tolerance, first_step=span[1] / 12, dense_output=True
    )
    positions = path.sol(times).T.reshape(len(times), *x.shape)
    points = positions if at is None else at
    return Trajectories(
        positions,
        np.stack([factors.backward(y, t) + factors.forward(y, t) for y, t in zip(points, times, strict=True)]),
    )


def follow(task: WellsTask, x: Floats, times: Floats, at: Floats | None) -> Trajectories:
    """Only the plane through the wells needs numerics. Across it, they act as a single well, if the start is round."""
    centre = task.wells.mean(0)
    _, sizes, axes = np.linalg.svd(task.wells - centre, full_matrices=False)
    basis = np.eye(len(centre)) if np.ndim(task.std) else axes[: max(1, np.sum(sizes > 1e-5 * sizes[0]))]
    within = task._replace(mean=basis @ (task.mean - centre), wells=(task.wells - centre) @ basis.T)
    factors = GridFactors(within) if len(basis) <= 2 else SampledFactors(within)
    tolerance = 1e-6 if len(basis) <= 2 else 3e-5
    parted = follow_factors(
        factors, (x - centre) @ basis.T, times, None if at is None else (at - centre) @ basis.T, tolerance
    )

    variances = np.atleast_1d(task.std) ** 2, np.full(1, task.well_std**2)
    single = gaussian.single_well(task.mean, variances[0], centre, variances[1], task.gamma, task.horizon)
    positions, scores = gaussian.follow(single, x, times, at)
    positions += (parted.positions - (positions - centre) @ basis.T) @ basis
    return Trajectories(positions, scores + (parted.scores - scores @ basis.T) @ basis)
