"""Control into several wells, by the Hopf–Cole transform.

    minimise  E[ integral of |v|^2 / 2 dt + V(X_T) / 2 ],  dX = v dt + sqrt(2 gamma) dW
    V = -log sum_j phi_j,  phi_j(x) = weight_j exp(-|x - well_j|^2 / (2 well_std^2))

The optimal density is a product `p = eta * eta_hat` of two factors, each of which solves a heat equation:

    -d eta/dt = gamma Laplacian(eta),  eta(T) = exp(-V / (4 gamma))             (the backward factor)
    d eta_hat/dt = gamma Laplacian(eta_hat),  eta_hat(0) = p(0) / eta(0)        (the forward factor)

The score is `grad log eta + grad log eta_hat`. The probability flow's velocity is `gamma` times their difference.
"""

from collections.abc import Callable
from typing import Final, NamedTuple, Protocol

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import logsumexp, ndtri, softmax
from scipy.stats import qmc

from nfist_jax.reference import gaussian
from nfist_jax.reference.metrics import Floats, Trajectories

# The nodes along each axis of the quadrature, by dimension. A diffusion narrower than their spacing cannot be summed,
# so fewer nodes blur the times near both ends. The work grows as their number to the power of the dimension.
WELLS_GRID_NODES = {1: 4001, 2: 401}
# The sampled sums run in blocks of this many terms, which stay in the cache.
TERMS_PER_BLOCK: Final = 2**15


class WellsTask(NamedTuple):
    """A `Control` task in float64. `mean` and `std` are the initial law's, and `log_weights` the wells'."""

    mean: Floats
    std: Floats | float
    wells: Floats
    well_std: float
    gamma: float
    horizon: float
    log_weights: Floats | float = 0.0

    def initial_score(self, x: Floats) -> Floats:
        return (self.mean - x) / self.std**2

    def terminal_log_eta(self, y: Floats) -> tuple[Floats, Floats]:
        """Return `log eta` at the horizon, and its gradient."""
        logits = (y @ self.wells.T - np.sum(self.wells**2, axis=1) / 2) / self.well_std**2 + self.log_weights
        minus_potential = logsumexp(logits, axis=-1) - np.sum(y**2, axis=-1) / (2 * self.well_std**2)
        mean_well = softmax(logits, axis=-1) @ self.wells
        return minus_potential / (4 * self.gamma), (mean_well - y) / (4 * self.gamma * self.well_std**2)


class HopfColeFactors(Protocol):
    """A solver of the two heat equations."""

    task: WellsTask

    def backward_gradient(self, x: Floats, t: float) -> Floats:
        """Return the gradient of `log eta`."""

    def forward_gradient(self, x: Floats, t: float) -> Floats:
        """Return the gradient of `log eta_hat`."""


def _initial_forward_gradient(factors: HopfColeFactors, x: Floats) -> Floats:
    """Return the gradient of `log eta_hat` at time 0, where `eta_hat = p / eta`."""
    return factors.task.initial_score(x) - factors.backward_gradient(x, 0.0)


class GridFactors:
    """Solves both heat equations by quadrature on a grid with `size` nodes an axis, in one or two dimensions."""

    def __init__(self, task: WellsTask, size: int | None = None) -> None:
        self.task = task
        size = size or WELLS_GRID_NODES[len(task.mean)]
        margin = 6 * max(np.max(task.std), np.sqrt(2 * task.gamma * task.horizon), task.well_std)
        centres = np.vstack([task.wells, task.mean])
        self.axes = np.linspace(centres.min(0) - margin, centres.max(0) + margin, size).T
        nodes = np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)
        log_eta = task.terminal_log_eta(nodes)[0]
        self.terminal_eta = eta = np.exp(log_eta - log_eta.max())
        for axis in self.axes:
            transition = np.exp(-((axis[:, None] - axis) ** 2) / (4 * task.gamma * task.horizon))
            eta = np.tensordot(eta, transition, (0, 0))
        log_eta_hat = -_squared_norm((nodes - task.mean) / task.std) / 2 - np.log(eta + 1e-300)
        self.initial_eta_hat = np.exp(log_eta_hat - log_eta_hat.max())

    def _quadrature(self, factor: Floats, x: Floats, duration: float) -> Floats:
        """Return the log-gradient at `x` of a factor on the grid, after it has diffused for `duration`.

        That is the mean offset from `x` of the nodes that contribute, divided by the diffusion's variance.
        """
        variance = 2 * self.task.gamma * duration
        offsets = [axis - column[:, None] for axis, column in zip(self.axes, x.T, strict=True)]
        transitions = [np.exp(-(offset**2) / (2 * variance)) for offset in offsets]
        if len(transitions) == 1:
            masses = [transitions[0] * factor]
        else:
            along_x, along_y = transitions
            masses = [along_x * (along_y @ factor.T), along_y * (along_x @ factor)]
        mean_offsets = [(mass * offset).sum(1) / mass.sum(1) for mass, offset in zip(masses, offsets, strict=True)]
        return np.stack(mean_offsets, 1) / variance

    def _log_gradient(self, factor: Floats, x: Floats, duration: float, undiffused: Callable[[], Floats]) -> Floats:
        """Return a diffused factor's log-gradient at `x`. `undiffused` gives it for a duration of zero.

        A diffusion narrower than the grid's spacing cannot be summed, so short durations are interpolated.
        """
        shortest = np.max(self.axes[:, 1] - self.axes[:, 0]) ** 2 / self.task.gamma
        if duration >= shortest:
            return self._quadrature(factor, x, duration)
        fraction = duration / shortest
        return fraction * self._quadrature(factor, x, shortest) + (1 - fraction) * undiffused()

    def backward_gradient(self, x: Floats, t: float) -> Floats:
        task = self.task
        return self._log_gradient(self.terminal_eta, x, task.horizon - t, lambda: task.terminal_log_eta(x)[1])

    def forward_gradient(self, x: Floats, t: float) -> Floats:
        return self._log_gradient(self.initial_eta_hat, x, t, lambda: _initial_forward_gradient(self, x))


class SampledFactors:
    """Solves both heat equations by importance sampling, in any dimension.

    With `power = 1 / (4 gamma)`, `eta(T) = (sum_j phi_j)^power = ratio * sum_j phi_j^power`. Each `phi_j^power` is a
    Gaussian, which diffuses in closed form to `g_j`. So

        eta(x, t) = sum_j g_j(x, t) E[ratio(Y_j)]

    where `Y_j` is the Gaussian posterior of the end of a path from `x`, given well `j`. The ratio is bounded, so its
    mean needs few `points`. It depends on a point only through that point's products with the wells.
    """

    def __init__(self, task: WellsTask, points: int = 128) -> None:
        self.task = task
        self.power = 1 / (4 * task.gamma)
        self.powered_variance = task.well_std**2 / self.power
        dim = len(task.mean)
        self.forward_normals = _sobol_normals(points, dim)
        self.backward_normals = _sobol_normals(8 * points, dim)
        # It is evaluated at every draw of the forward factor, so it takes few draws itself.
        self.initial_log_eta = self._log_eta_at(0.0, _sobol_normals(points // 2, dim))

    def _log_eta_at(self, t: float, normals: Floats) -> Callable[..., Floats]:
        """Return a function of points that gives `log eta` at time `t`, or with `gradient=True` its gradient."""
        task, wells = self.task, self.task.wells
        well_variance = task.well_std**2
        noise_variance = 2 * task.gamma * (task.horizon - t)
        total_variance = self.powered_variance + noise_variance
        # `Y_j` has the mean `point_weight x + (1 - point_weight) well_j`.
        point_weight = self.powered_variance / total_variance
        gram = wells @ wells.T
        half_norms = np.diag(gram) / 2
        # The logit of well i at `Y_j` is a part from `x`, plus this part from j and the draw, of shape (i, j, draws).
        well_logits = (1 - point_weight) * gram - (half_norms - well_variance * task.log_weights)[:, None]
        noise_logits = np.sqrt(point_weight * noise_variance) * (wells @ normals.T)[:, None]
        draw_logits = well_logits[..., None] + noise_logits
        draw_terms = np.exp((draw_logits - draw_logits.max(0)) / well_variance).reshape(len(wells), -1)
        powered_draw_terms = draw_terms**self.power

        def on_block(x: Floats, gradient: bool) -> Floats:
            products = x @ wells.T
            log_gaussians = (products - half_norms) / total_variance + self.power * task.log_weights
            gaussians = np.exp(log_gaussians - log_gaussians.max(1, keepdims=True))
            point_terms = np.exp(point_weight * (products - products.max(1, keepdims=True)) / well_variance)
            powered_point_terms = point_terms**self.power
            sums = point_terms @ draw_terms
            powered_sums = powered_point_terms @ powered_draw_terms
            ratios = (sums**self.power / powered_sums).reshape(len(x), len(wells), -1)
            masses = ratios.sum(2) * gaussians
            if not gradient:
                return np.log(masses.sum(1)) + log_gaussians.max(1) - _squared_norm(x) / (2 * total_variance)
            # The ratio's gradient is a combination of the wells too, with a term from its top and one from its bottom.
            weighted_ratios = (ratios * gaussians[..., None]).reshape(sums.shape)
            from_numerator = point_terms * ((weighted_ratios / sums) @ draw_terms.T)
            from_denominator = powered_point_terms * ((weighted_ratios / powered_sums) @ powered_draw_terms.T)
            coefficients = (masses + (from_numerator - from_denominator)) / masses.sum(1, keepdims=True)
            return (coefficients @ wells - x) / total_variance

        def log_eta(x: Floats, *, gradient: bool = False) -> Floats:
            rows = max(TERMS_PER_BLOCK // draw_terms.shape[1], 16)
            return np.concatenate([on_block(x[first : first + rows], gradient) for first in range(0, len(x), rows)])

        return log_eta

    def backward_gradient(self, x: Floats, t: float) -> Floats:
        return self._log_eta_at(t, self.backward_normals)(x, gradient=True)

    def forward_gradient(self, x: Floats, t: float) -> Floats:
        """Return `(E[start | x] - x) / (2 gamma t)`, by importance sampling of the starts of paths that reach `x`.

        The proposal is a Gaussian whose precision includes the Gaussian part of `1 / eta`.
        """
        if t < 1e-9:
            return _initial_forward_gradient(self, x)
        task = self.task
        noise_variance = 2 * task.gamma * t
        eta_variance = self.powered_variance + 2 * task.gamma * task.horizon
        precision = np.maximum(1 / task.std**2 - 1 / eta_variance, 0.2 / task.std**2) + 1 / noise_variance
        centres = (task.mean / task.std**2 + x / noise_variance) / precision
        # Centred on the likeliest start, the proposal is accurate with few points.
        for _ in range(6):
            gaussian_gradient = (task.mean - centres) / task.std**2 + (x - centres) / noise_variance
            centres = centres + (gaussian_gradient - self.initial_log_eta(centres, gradient=True)) / precision
        starts = centres[:, None] + self.forward_normals / np.sqrt(precision)
        log_initial = -_squared_norm((starts - task.mean) / task.std) / 2
        log_transition = -_squared_norm(starts - x[:, None]) / (2 * noise_variance)
        log_eta = self.initial_log_eta(np.concatenate(starts)).reshape(len(x), -1)
        log_proposal = -_squared_norm(self.forward_normals) / 2
        weights = softmax(log_initial + log_transition - log_eta - log_proposal, axis=1)
        return (np.einsum("ns,nsd->nd", weights, starts) - x) / noise_variance


def _squared_norm(x: Floats) -> Floats:
    return np.sum(x**2, axis=-1)


def _sobol_normals(count: int, dim: int) -> Floats:
    """Return standard normal Sobol points in mirrored pairs, with exactly unit covariance."""
    half = ndtri(qmc.Sobol(dim, seed=count).random(count // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def flow_from_factors(
    factors: HopfColeFactors, x: Floats, times: Floats, at: Floats | None, tolerance: float = 3e-5
) -> Trajectories:
    """Integrate the probability flow from `x`, and take the scores at the points `at`, or else along the flow."""

    def velocity(t: float, flat: Floats) -> Floats:
        y = flat.reshape(x.shape)
        return factors.task.gamma * np.ravel(factors.backward_gradient(y, t) - factors.forward_gradient(y, t))

    span = 0, max(times.max(), 1e-6)
    path = solve_ivp(
        velocity, span, x.ravel(), rtol=tolerance, atol=tolerance, first_step=span[1] / 12, dense_output=True
    )
    positions = path.sol(times).T.reshape(len(times), *x.shape)
    score_points = positions if at is None else at
    scores = [
        factors.backward_gradient(y, t) + factors.forward_gradient(y, t)
        for y, t in zip(score_points, times, strict=True)
    ]
    return Trajectories(positions, np.stack(scores))


def wells_flow(task: WellsTask, x: Floats, times: Floats, at: Floats | None) -> Trajectories:
    """Return the probability flow from the points `x`, with the scores at the points `at`, or else along the flow.

    If the initial law is isotropic, only the subspace through the wells needs numerics. Across that subspace they act
    as a single well, whose flow has a closed form.
    """
    centre = task.wells.mean(0)
    _, singular_values, directions = np.linalg.svd(task.wells - centre, full_matrices=False)
    rank = max(1, np.sum(singular_values > 1e-5 * singular_values[0]))
    is_isotropic = np.ndim(task.std) == 0
    basis = directions[:rank] if is_isotropic else np.eye(len(centre))

    def project(points: Floats) -> Floats:
        return (points - centre) @ basis.T

    reduced_task = task._replace(mean=basis @ (task.mean - centre), wells=project(task.wells))
    fits_grid = len(basis) in WELLS_GRID_NODES
    factors = GridFactors(reduced_task) if fits_grid else SampledFactors(reduced_task)
    tolerance = 1e-6 if fits_grid else 3e-5
    reduced = flow_from_factors(factors, project(x), times, None if at is None else project(at), tolerance)

    variances, well_variance = np.atleast_1d(task.std) ** 2, np.full(1, task.well_std**2)
    moments = gaussian.single_well(task.mean, variances, centre, well_variance, task.gamma, task.horizon)
    positions, scores = gaussian.gaussian_flow(moments, x, times, at)
    # Within the subspace, the numerical flow replaces the single well's.
    positions += (reduced.positions - project(positions)) @ basis
    return Trajectories(positions, scores + (reduced.scores - scores @ basis.T) @ basis)
