"""How streams are tied to the laws at their ends."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.linalg import iterate, namespace
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.flow import Streams

# The mass of a group with no streams. Its square must not underflow.
EMPTY = 1e-15


class Ties(NamedTuple):
    """Each row of `members` marks streams that share an end, and whose weights must add up to its entry of `shares`."""

    members: Float[Array, "groups k"]
    shares: Float[Array, " groups"]

    def even_weights(self) -> Float[Array, " k"]:
        """What each stream would weigh, at most, if those that share an end weighed the same."""
        each = self.shares / jnp.maximum(self.members.sum(axis=1), 1)
        return jnp.min(jnp.where(self.members > 0, each[:, None], 1), axis=0)

    def excess(self, costs: Float[Array, " k"], weights: Float[Array, " k"]) -> Float[Array, " k"]:
        """The costs, less their best fit by a sum of one number for each end: the multipliers of the ties."""
        costs = costs - weights @ costs / weights.sum()
        return costs - shift_for(self.members, weights, self.members @ (weights * costs))


def shift_for(members: Any, weights: Any, changes: Any) -> Any:
    """The least change of the log-weights that changes each group's mass by `changes`, to first order."""
    xp = namespace(weights)
    roots = xp.sqrt(members @ weights + EMPTY)
    curvature = (members * weights) @ members.T / xp.outer(roots, roots)
    # The groups' constraints overlap, so the curvature is singular without a little damping.
    damped = curvature + (1e-9 if xp is np else 1e-4) * xp.eye(len(roots))
    inverse = np.linalg.inv(damped) if xp is np else linalg.definite_inverse(damped)[0]
    return (inverse @ (changes / roots) / roots) @ members


def balanced(logits: Any, members: Any, shares: Any, steps: int) -> Any:
    """Log-weights near `logits` that give each group its share, by Newton's method."""
    xp = namespace(logits)

    def improve(logits: Any) -> Any:
        weights = xp.exp(logits)
        masses = members @ weights + EMPTY
        return logits + xp.clip(shift_for(members, weights, masses * (xp.log(shares + EMPTY) - xp.log(masses))), -1, 1)

    return iterate(steps, improve, logits)


def ends_of(block: Any) -> tuple[Normals, Normals]:
    """The Gaussians that a block of one leg starts and ends on."""
    if not hasattr(block, "nodes"):
        return getattr(block, "bridges", block)[:2]
    first, last = (
        Normals(each[..., 0], each[..., 1:] @ each[..., 1:].mT) for each in (block.nodes[0], block.nodes[-1])
    )
    return first, last


def ties_of(streams: Streams, *, has_free_end: bool, leg: int = 0) -> Ties:
    """Streams are tied where their ends are the same. It takes NumPy's arrays or JAX's."""
    xp, rows = namespace(streams.log_weights), []
    weights = xp.exp(streams.log_weights[leg])
    for means, covs in ends_of(streams.leg_blocks(leg)[0])[: 2 - has_free_end]:
        stds = xp.sqrt(xp.diagonal(covs, axis1=-2, axis2=-1))
        is_near = xp.abs(means[:, None] - means) <= 1e-3 * stds + 1e-6 * xp.abs(means)
        is_alike = xp.abs(covs[:, None] - covs) <= 1e-3 * stds[..., None] * stds[..., None, :]
        is_same = is_near.all(axis=(2, 3)) & is_alike.all(axis=(2, 3, 4))
        rows.append(xp.arange(len(means))[:, None] == xp.argmax(is_same, axis=0))
    members = xp.concatenate(rows).astype(weights.dtype)
    return Ties(members, members @ weights / weights.sum())
