"""The Schrödinger bridge between Gaussians, for agents with momentum: dX = V dt, dV = u dt + sqrt(2 gamma) dW.

In the axes of `Momentum.endpoint_matrices` it pairs its ends as a first-order bridge does. Between them a path is the
cubic of least acceleration, plus an integrated Brownian motion whose position and velocity are pinned at both ends:

    state(t) = H(t) [state(0), state(1)] + pinned(t).

H is the cubic Hermite basis. Over the horizon T, the pinned positions at the phases s <= t have the covariance

    2 noise T^2 s^2 (1 - t)^2 (3 t - s - 2 s t) / 6.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.dynamics import Dynamics, Momentum
from nfist_jax.streams.bridges import Bridges, Gaussians, GaussianTransition, MovingGaussians, optimal_bridges


def _kron_with_identity(rows: list[list[Any]], dim: int) -> Any:
    """Return the matrix that applies these entries to each axis's position and velocity. They may be a batch."""
    xp = namespace(rows[0][0])
    eye = xp.eye(dim // 2)
    return xp.concatenate([xp.concatenate([entry * eye for entry in row], axis=-1) for row in rows], axis=-2)


def _hermite_basis(t: Any, remaining: Any, horizon: Any, dim: int) -> tuple[Any, Any]:
    """Return `H(t)`, which maps the two ends' stacked states to the state at the phase `t`, and its derivative."""
    s = remaining
    position = [s**2 * (1 + 2 * t), horizon * t * s**2, t**2 * (1 + 2 * s), -horizon * t**2 * s]
    velocity = [-6 * t * s / horizon, s * (s - 2 * t), 6 * t * s / horizon, t * (t - 2 * s)]
    velocity_rate = [6 * (t - s) / horizon, 2 * t - 4 * s, 6 * (s - t) / horizon, 4 * t - 2 * s]
    basis = _kron_with_identity([position, velocity], dim)
    position_rate = [horizon * entry for entry in velocity]
    return basis, _kron_with_identity([position_rate, velocity_rate], dim)


def _pinned_covs_and_fluxes(t: Any, remaining: Any, horizon: Any, dim: int) -> tuple[Any, Any]:
    """Return the covariance and the flux of the pinned integrated Brownian motion, for a `2 * noise` of 1."""
    product, difference = t * remaining, remaining - t
    cross = horizon * product**2 * difference / 2
    velocity_variance = product * (1 - 3 * product)
    covs = _kron_with_identity([[horizon**2 * product**3 / 3, cross], [cross, velocity_variance]], dim)
    position_fluxes = [horizon * cross, horizon * velocity_variance]
    velocity_fluxes = [-2 * horizon * product**2, difference * (1 - 6 * product) / 2]
    return covs, _kron_with_identity([position_fluxes, velocity_fluxes], dim)


class InertialBridges(NamedTuple):
    """Bridges between Gaussian laws of states, whose cross-covariance is `cross`. It has the methods of `Bridges`."""

    start: Gaussians
    end: Gaussians
    cross: Any
    horizon: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.means.shape[-3:]

    def _joint_moments(self) -> tuple[Any, Any]:
        """Return the mean of the two ends' stacked states, as a column, and their covariance."""
        xp = namespace(self.cross)
        rows = [[self.start.covs, self.cross], [self.cross.mT, self.end.covs]]
        covs = xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)
        return xp.concatenate([self.start.means, self.end.means], axis=-1)[..., None], covs

    def at(self, t: Any, remaining: Any, noise: Any) -> MovingGaussians:
        """Return the Gaussians at the phase `t`, with their motion."""
        dim = self.shape[-1]
        joint_means, joint_covs = self._joint_moments()
        basis, basis_rate = _hermite_basis(t, remaining, self.horizon, dim)
        pinned_covs, pinned_fluxes = _pinned_covs_and_fluxes(t, remaining, self.horizon, dim)
        covs = basis @ joint_covs @ basis.mT + 2 * noise * pinned_covs
        fluxes = basis_rate @ joint_covs @ basis.mT + 2 * noise * pinned_fluxes
        return MovingGaussians((basis @ joint_means)[..., 0], covs, (basis_rate @ joint_means)[..., 0], fluxes)

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Any:
        """Return the covariance between a path's states at an earlier and a later phase."""

        def position_cov(phases: Any) -> Scalar:
            s, t = phases
            return s**2 * (1 - t) ** 2 * (3 * t - s - 2 * s * t) / 6

        horizon, dim = self.horizon, self.shape[-1]
        phases = jnp.stack([early, late])
        # The velocities' covariances are derivatives of the positions'.
        mixed_covs = horizon * jax.grad(position_cov)(phases)
        velocity_cov = jax.hessian(position_cov)(phases)[0, 1]
        rows = [[horizon**2 * position_cov(phases), mixed_covs[1]], [mixed_covs[0], velocity_cov]]
        pinned = _kron_with_identity(rows, dim)
        early_basis, late_basis = (_hermite_basis(t, 1 - t, horizon, dim)[0] for t in phases)
        return early_basis @ self._joint_moments()[1] @ late_basis.mT + 2 * noise * pinned

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> GaussianTransition:
        return implicit_midpoint_transition(self, before, after, noise)

    def costs(self, noise: Any) -> Any:
        """Return each stream's control cost, times the horizon."""
        matrices = Momentum(noise / self.horizon, self.horizon).endpoint_matrices(self.shape[-1])
        return _transform_ends(self, *matrices).costs(noise)


def transform_gaussians(gaussians: Gaussians, matrix: Any) -> Gaussians:
    """Return the law of `matrix @ x`, for `x` from each of the `gaussians`."""
    return Gaussians(gaussians.means @ matrix.T, matrix @ gaussians.covs @ matrix.T)


def _transform_ends(bridges: Bridges | InertialBridges, at_start: Any, at_end: Any) -> Bridges:
    """Return the same coupling of the ends, after each has been multiplied by its own matrix."""
    return Bridges(
        transform_gaussians(bridges.start, at_start),
        transform_gaussians(bridges.end, at_end),
        at_start @ bridges.cross @ at_end.T,
    )


def inertial_bridges_from(bridges: Bridges, dynamics: Dynamics) -> InertialBridges:
    """Return bridges with momentum, from first-order ones in the axes of the dynamics' `endpoint_matrices`."""
    inverses = map(linalg.inverse, dynamics.endpoint_matrices(bridges.shape[-1]))
    return InertialBridges(*_transform_ends(bridges, *inverses), dynamics.horizon)


def optimal_bridges_under(dynamics: Dynamics, start: Gaussians, end: Gaussians) -> Bridges | InertialBridges:
    """Return the Schrödinger bridges from `start` to `end`, under dynamics of either order."""
    if not isinstance(dynamics, Momentum):
        return optimal_bridges(start, end, dynamics.noise)
    at_start, at_end = dynamics.endpoint_matrices(start.means.shape[-1])
    first_order = optimal_bridges(
        transform_gaussians(start, at_start), transform_gaussians(end, at_end), dynamics.noise
    )
    return inertial_bridges_from(first_order, dynamics)._replace(start=start, end=end)


def implicit_midpoint_transition(block: Any, before: Scalar, after: Scalar, noise: Scalar) -> GaussianTransition:
    """Step each stream's linear SDE by the implicit midpoint rule. An explicit step would overshoot a narrow end."""
    dim = block.shape[-1]
    phases = jnp.stack([before, (before + after) / 2, after])
    step = after - before
    means, covs, _, fluxes = jax.vmap(lambda t: block.at(t, 1 - t, noise))(phases)
    eye = jnp.eye(dim)
    is_velocity = np.arange(dim) >= dim // 2
    explicit_gains = step * matmul(fluxes[1] - noise * is_velocity * eye, linalg.definite_inverse(covs[1])[0])
    resolvent = linalg.definite_inverse(eye - explicit_gains / 2)[0]
    noise_variances = 2 * noise * step * jnp.where(is_velocity, 1, (step * block.horizon) ** 2 / 12)
    step_covs = matmul(resolvent * noise_variances, resolvent.mT) + 1e-30 * eye
    return GaussianTransition(means[0], means[2] - means[0], matmul(resolvent, explicit_gains), step_covs)
