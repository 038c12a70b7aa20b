"""The marginal constraints on the streams' weights w, as in optimal transport between the components of the two ends.

    A w = a

A row of the 0/1 matrix A marks a *group* of streams that share an end, and its entry of a is that end's marginal. The
KL projection of weights w0 onto the constraints is log w = log w0 + A^T y. Newton's method finds the multipliers y,
with the Hessian A diag(w) A^T.
"""

from typing import Any, Final, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.linalg import iterate, namespace
from nfist_jax.base.tuning import NEWTON_STEPS
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.warped import WarpedBridges

# The mass of a group with no streams. It must be negligible beside real masses, yet its square must not underflow.
EMPTY_GROUP_MASS: Final = 1e-15
# Two streams share an end if its moments agree to this fraction of its stds. That is well above float32's rounding,
# and well below the difference between two components of a law.
SAME_END_TOLERANCE = 1e-3


class MarginalConstraints(NamedTuple):
    """The constraints `A w = a`: for each group, which streams belong to it, and what their weights must add up to."""

    memberships: Float[Array, "groups k"]
    marginals: Float[Array, " groups"]

    def even_weights(self) -> Float[Array, " k"]:
        """Return what each stream would weigh, at most, if those that share an end weighed the same."""
        per_stream = self.marginals / jnp.maximum(self.memberships.sum(axis=1), 1)
        return jnp.min(jnp.where(self.memberships > 0, per_stream[:, None], 1), axis=0)

    def reduced_costs(self, costs: Float[Array, " k"], weights: Float[Array, " k"]) -> Float[Array, " k"]:
        """Return the reduced costs, `costs - A^T y`, where the multipliers `y` are a weighted least-squares fit."""
        centred = costs - weights @ costs / weights.sum()
        return centred - _log_weight_step(self.memberships, weights, self.memberships @ (weights * centred))


def _log_weight_step(memberships: Any, weights: Any, mass_changes: Any) -> Any:
    """Return the least change of the log-weights that changes each group's mass as given, to first order."""
    xp = namespace(weights)
    scales = xp.sqrt(memberships @ weights + EMPTY_GROUP_MASS)
    hessian = (memberships * weights) @ memberships.T / xp.outer(scales, scales)
    # The groups' constraints are redundant, so the Hessian is singular without a little damping.
    damping = 1e-9 if xp is np else 1e-4
    damped = hessian + damping * xp.eye(len(scales))
    inverse = np.linalg.inv(damped) if xp is np else linalg.definite_inverse(damped)[0]
    multipliers = inverse @ (mass_changes / scales) / scales
    return multipliers @ memberships


def project_onto_marginals(log_weights: Any, memberships: Any, marginals: Any, steps: int) -> Any:
    """Return log-weights near the given ones that give each group its marginal, by Newton's method."""
    xp = namespace(log_weights)

    def newton_step(log_weights: Any) -> Any:
        weights = xp.exp(log_weights)
        masses = memberships @ weights + EMPTY_GROUP_MASS
        mass_changes = masses * (xp.log(marginals + EMPTY_GROUP_MASS) - xp.log(masses))
        return log_weights + xp.clip(_log_weight_step(memberships, weights, mass_changes), -1, 1)

    return iterate(steps, newton_step, log_weights)


def project_differentiably(log_weights: Array, constraints: MarginalConstraints) -> Array:
    """Return the nearest log-weights that meet the constraints. Only the last Newton step is differentiated."""
    projected = project_onto_marginals(*stop_gradient((log_weights, *constraints)), NEWTON_STEPS)
    return project_onto_marginals(log_weights + stop_gradient(projected - log_weights), *constraints, 1)


def end_gaussians_of(block: Any) -> tuple[Gaussians, Gaussians]:
    """Return the Gaussians that a block of one leg starts and ends on."""

    def gaussians_of(frames: Array) -> Gaussians:
        return Gaussians(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT)

    if isinstance(block, Curves | InertialCurves):
        first, last = block.nodes[0], block.nodes[-1]
        return gaussians_of(first), gaussians_of(last)
    bridges = block.bridges if isinstance(block, WarpedBridges) else block
    return bridges.start, bridges.end


def marginal_constraints_of(streams: Streams, *, has_free_end: bool, leg: int = 0) -> MarginalConstraints:
    """Return the constraints that keep the mass of each distinct end as it is. It takes NumPy's arrays or JAX's.

    Each constrained end has a row for every stream. A row is empty unless that stream is the first of its group.
    """
    xp = namespace(streams.log_weights)
    weights = xp.exp(streams.log_weights[leg])
    start, end = end_gaussians_of(streams.leg_blocks(leg)[0])
    rows = []
    for means, covs in [start] if has_free_end else [start, end]:
        stds = xp.sqrt(xp.diagonal(covs, axis1=-2, axis2=-1))
        has_same_mean = xp.abs(means[:, None] - means) <= SAME_END_TOLERANCE * stds + 1e-6 * xp.abs(means)
        has_same_cov = xp.abs(covs[:, None] - covs) <= SAME_END_TOLERANCE * stds[..., None] * stds[..., None, :]
        is_same = has_same_mean.all(axis=(2, 3)) & has_same_cov.all(axis=(2, 3, 4))
        rows.append(xp.arange(len(means))[:, None] == xp.argmax(is_same, axis=0))
    memberships = xp.concatenate(rows).astype(weights.dtype)
    return MarginalConstraints(memberships, memberships @ weights / weights.sum())
