"""The Schrödinger bridge between Gaussians, for agents with momentum.

In the axes of `Momentum.endpoint_matrices` it pairs its ends as a first-order bridge does. Between them a path is
the cubic of least acceleration, plus an integrated Brownian motion whose place and velocity are pinned at both ends.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.linalg import matmul, namespace
from nfist_jax.dynamics import Dynamics, Momentum
from nfist_jax.streams.bridges import Bridges, Moving, Normals, Transition, optimal_bridges


def _on_each_axis(rows: list[list[Any]], dim: int) -> Any:
    """The matrix that applies these entries to each axis's place and velocity. They may be a batch."""
    xp = namespace(rows[0][0])
    eye = xp.eye(dim // 2)
    return xp.concatenate([xp.concatenate([entry * eye for entry in row], axis=-1) for row in rows], axis=-2)


def _cubics(t: Any, rest: Any, horizon: Any, dim: int) -> tuple[Any, Any]:
    """From both ends' states, side by side, to the state on the way; and to its rate."""
    place = [rest**2 * (1 + 2 * t), horizon * t * rest**2, t**2 * (1 + 2 * rest), -horizon * t**2 * rest]
    velocity = [-6 * t * rest / horizon, rest * (rest - 2 * t), 6 * t * rest / horizon, t * (t - 2 * rest)]
    rate = [6 * (t - rest) / horizon, 2 * t - 4 * rest, 6 * (rest - t) / horizon, 4 * t - 2 * rest]
    return _on_each_axis([place, velocity], dim), _on_each_axis([[horizon * each for each in velocity], rate], dim)


class InertialBridges(NamedTuple):
    """Bridges between Gaussian laws of states, whose cross-covariance is `cross`."""

    start: Normals
    end: Normals
    cross: Any
    horizon: Any

    @property
    def shape(self) -> tuple[int, ...]:
        return self.start.means.shape[-3:]

    def _both_ends(self) -> tuple[Any, Any]:
        """Their means, as a column, and their covariance."""
        xp, rows = namespace(self.cross), [[self.start.covs, self.cross], [self.cross.mT, self.end.covs]]
        covs = xp.concatenate([xp.concatenate(row, axis=-1) for row in rows], axis=-2)
        return xp.concatenate([self.start.means, self.end.means], axis=-1)[..., None], covs

    def at(self, t: Any, rest: Any, noise: Any) -> Moving:
        (means, covs), horizon, dim = self._both_ends(), self.horizon, self.shape[-1]
        (values, rates), both, lead = _cubics(t, rest, horizon, dim), t * rest, rest - t
        linked, swaying = horizon * both**2 * lead / 2, both * (1 - 3 * both)
        pinned = _on_each_axis([[horizon**2 * both**3 / 3, linked], [linked, swaying]], dim)
        fluxes = [[horizon * linked, horizon * swaying], [-2 * horizon * both**2, lead * (1 - 6 * both) / 2]]
        covs, fluxes = (
            each @ covs @ values.mT + 2 * noise * added
            for each, added in ((values, pinned), (rates, _on_each_axis(fluxes, dim)))
        )
        return Moving((values @ means)[..., 0], covs, (rates @ means)[..., 0], fluxes)

    def cross_covariance(self, early: Scalar, late: Scalar, noise: Scalar) -> Any:
        """Between a point's states at an earlier and a later time."""

        def of_places(times: Any) -> Scalar:
            s, t = times
            return s**2 * (1 - t) ** 2 * (3 * t - s - 2 * s * t) / 6

        times, horizon, dim = jnp.stack([early, late]), self.horizon, self.shape[-1]
        slopes, twist = horizon * jax.grad(of_places)(times), jax.hessian(of_places)(times)[0, 1]
        pinned = _on_each_axis([[horizon**2 * of_places(times), slopes[1]], [slopes[0], twist]], dim)
        first, last = (_cubics(t, 1 - t, horizon, dim)[0] for t in times)
        return first @ self._both_ends()[1] @ last.mT + 2 * noise * pinned

    def transition(self, before: Scalar, after: Scalar, noise: Scalar) -> Transition:
        return implicit_step(self, before, after, noise)

    def costs(self, noise: Any) -> Any:
        """The control's cost, times the horizon."""
        maps = Momentum(noise / self.horizon, self.horizon).endpoint_matrices(self.shape[-1])
        return Bridges(*_mapped_ends(self, *maps)).costs(noise)


def mapped(normals: Normals, matrix: Any) -> Normals:
    return Normals(normals.means @ matrix.T, matrix @ normals.covs @ matrix.T)


def _mapped_ends(bridges: Any, early: Any, late: Any) -> tuple[Normals, Normals, Any]:
    return mapped(bridges.start, early), mapped(bridges.end, late), early @ bridges.cross @ late.T


def unmapped(bridges: Bridges, dynamics: Dynamics) -> InertialBridges:
    """From first-order ones in the axes of the dynamics' `endpoint_matrices`."""
    maps = map(linalg.inverse, dynamics.endpoint_matrices(bridges.shape[-1]))
    return InertialBridges(*_mapped_ends(bridges, *maps), dynamics.horizon)


def bridges_under(dynamics: Dynamics, start: Normals, end: Normals) -> Bridges | InertialBridges:
    """The optimal ones, of either order."""
    if not isinstance(dynamics, Momentum):
        return optimal_bridges(start, end, dynamics.noise)
    early, late = dynamics.endpoint_matrices(start.means.shape[-1])
    found = unmapped(optimal_bridges(mapped(start, early), mapped(end, late), dynamics.noise), dynamics)
    return found._replace(start=start, end=end)


def implicit_step(block: Any, before: Scalar, after: Scalar, noise: Scalar) -> Transition:
    """By the implicit midpoint rule, for each stream's linear SDE. An explicit step would overshoot a narrow end."""
    times, span, dim = jnp.stack([before, (before + after) / 2, after]), after - before, block.shape[-1]
    means, covs, _, fluxes = jax.vmap(lambda t: block.at(t, 1 - t, noise))(times)
    eye, is_velocity = jnp.eye(dim), np.arange(dim) >= dim // 2
    gains = span * matmul(fluxes[1] - noise * is_velocity * eye, linalg.definite_inverse(covs[1])[0])
    back = linalg.definite_inverse(eye - gains / 2)[0]
    kicks = 2 * noise * span * jnp.where(is_velocity, 1, (span * block.horizon) ** 2 / 12)
    covs = matmul(back * kicks, back.mT) + 1e-30 * eye
    return Transition(means[0], means[2] - means[0], matmul(back, gains), covs)
