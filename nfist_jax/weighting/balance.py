"""The potentials' coefficients that meet the conditions, by Newton's method from a robust fit."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.control_flow import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.objective.actions import Each
from nfist_jax.objective.potentials import among_survivors, fitted, tilted
from nfist_jax.weighting.conditions import Conditions

NEWTON_STEPS = 6
# A given end is met as if so many more paths had agreed with the robust fit. A few far out then cannot move it.
PRIOR_PATHS = 16


class Balance(NamedTuple):
    """`gain` takes a change in the misses to the change in the coefficients that answers it.

    `unrest` is the spread of the change in the log-weights that the last step asked for. `slack` is what the misses
    that remain add to the least cost, in nats.
    """

    coefficients: Array
    gain: Array
    unrest: Scalar
    slack: Scalar


def balanced(logs: Each, conditions: Conditions) -> Balance:
    """The robust fit leaves both ends as they are. A step's line search holds the mean field where it should end."""
    (features, drawn, response, is_soft), xp, dtype = conditions, namespace(logs), conditions.features.dtype
    count, pinned = features.shape[1], 2 * drawn.shape[-1]
    survivals, shares = (logs > logs.max() - 5e3).astype(dtype), xp.array([1, 0.5, 0.2, 0.05, 0.01, 0.001], dtype)
    logs = xp.where(survivals > 0, logs, logs.max())
    of_ends = among_survivors(features[:, :pinned], survivals)
    first = xp.pad(fitted(logs, survivals, of_ends, None, None).coefficients, (0, count - pinned))
    stiffness, give = response + xp.diag(1.0 - is_soft), xp.where(is_soft, 1, PRIOR_PATHS / len(logs))
    rest = xp.where(is_soft, 0, first)

    def improve(state: Balance, _: Any) -> tuple[Balance, None]:
        now = logs + features @ state.coefficients.astype(dtype)
        weights = tilted(now, survivals)[0].astype(dtype)
        miss, moved = weights @ features, state.coefficients - rest
        centred = (features - miss) * xp.sqrt(weights)[:, None]
        spread = centred.T @ centred
        inverse = linalg.inverse(stiffness @ spread + xp.diag(give))
        way = inverse @ (give * moved + stiffness @ miss)
        aim, change, trials = miss - spread @ way, features @ way.astype(dtype), moved - shares[:, None] * way
        priors = xp.where(is_soft, -aim * trials, give * trials**2 / 2).sum(axis=1)
        bounds = tilted(now - shares[:, None] * change, survivals)[1] + priors
        # Rounding must not choose a short step over an equally good long one.
        moved = trials[xp.nan_to_num(bounds - 1e-4 * shares, nan=np.inf).argmin()]
        slack = moved @ xp.where(is_soft, aim / 2, -give * moved)
        return Balance(rest + moved, inverse @ stiffness, xp.sqrt(xp.abs(way @ spread @ way)), slack), None

    return scan(improve, Balance(first, stiffness, xp.zeros(()), xp.zeros(())), np.arange(NEWTON_STEPS))[0]
