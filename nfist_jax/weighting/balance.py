"""The potentials' coefficients that meet the conditions, by Newton's method from a robust fit."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar
from nfist_jax.base.driving import scan
from nfist_jax.base.linalg import namespace
from nfist_jax.objective.actions import Each
from nfist_jax.objective.potentials import among_survivors, fitted, tilted
from nfist_jax.weighting.conditions import Conditions

# The robust fit sees at most so many paths, and Newton's method then takes so many steps on all.
FIRST_PATHS, NEWTON_STEPS = 4096, 6
# A given end is met as if so many more paths had agreed with the robust fit. A few far out then cannot move it.
PRIOR_PATHS = 16


class Balance(NamedTuple):
    """`gain` takes a change in the misses to the change in the coefficients that answers it.

    `unrest` is the spread of the change that one more step would make in the log-weights. `slack` is what the misses
    that remain add to the least cost, in nats.
    """

    coefficients: Array
    gain: Array
    unrest: Scalar
    slack: Scalar


def balanced(logs: Each, conditions: Conditions) -> Balance:
    """The robust fit leaves both ends as they are. Of a step, the share is taken that leaves the shortest next one."""
    (features, drawn, response, is_soft), xp, dtype = conditions, namespace(logs), conditions.features.dtype
    count, pinned, stride = features.shape[1], 2 * drawn.shape[-1], len(logs) // FIRST_PATHS | 1
    survivals, shares = (logs > logs.max() - 5e3).astype(dtype), xp.array([1, 0.5, 0.15, 0.03])[:, None]
    logs = xp.where(survivals > 0, logs, logs.max())
    some = among_survivors(features[::stride, :pinned], survivals[::stride])
    first = xp.pad(fitted(logs[::stride], survivals[::stride], some, None, None).coefficients, (0, count - pinned))
    stiffness, give = response + xp.diag(1.0 - is_soft), xp.where(is_soft, 1, PRIOR_PATHS / len(logs))
    rest = xp.where(is_soft, 0, first)

    def improve(state: Balance, _: Any) -> tuple[Balance, None]:
        now = logs + features @ state.coefficients.astype(dtype)
        weights = tilted(now, survivals)[0].astype(dtype)
        miss = weights @ features
        centred = (features - miss) * xp.sqrt(weights)[:, None]
        spread = centred.T @ centred
        inverse = linalg.inverse(stiffness @ spread + xp.diag(give))

        def ways(coefficients: Array, misses: Array) -> Array:
            return (give * (coefficients - rest) + misses @ stiffness.T) @ inverse.T

        def sizes(ways: Array) -> Array:
            return xp.sqrt(xp.nan_to_num(xp.abs((ways @ spread * ways).sum(axis=-1)), nan=np.inf))

        way = ways(state.coefficients, miss)
        way = way / xp.maximum(1, sizes(way) / 2)
        trials = state.coefficients - shares * way
        misses = tilted(now - shares * (features @ way.astype(dtype)), survivals)[0].astype(dtype) @ features
        unrests = sizes(ways(trials, misses))
        best = unrests.argmin()
        slack = (trials[best] - rest) @ (misses[best] * xp.where(is_soft, 0.5, 1))
        return Balance(trials[best], inverse @ stiffness, unrests[best], slack), None

    return scan(improve, Balance(first, stiffness, xp.zeros(()), xp.zeros(())), np.arange(NEWTON_STEPS))[0]
