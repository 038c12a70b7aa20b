"""The proposal: Euler-Maruyama steps of the flow's own SDE, whose transition density is Gaussian and so is known.

    X' = X + drift(X, t) dt + sqrt(2 gamma dt) Z

Along one path the Z are independent standard normals. Across the paths, the leading Karhunen-Loève coefficients of the
Brownian motion, which decide where a path goes, are spread evenly by randomised quasi-Monte Carlo.
"""

from typing import Final, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Points
from nfist_jax.base.compiling import compiled
from nfist_jax.objective.process import Process
from nfist_jax.objective.simulator import TimeSteps
from nfist_jax.objective.task_side import Agents

# Their square roots generate the Kronecker sequence, one for each coefficient on each axis. In many more dimensions
# than this, such a sequence is hardly more even than random draws.
KRONECKER_PRIMES: Final = (2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41)


class EulerMaruyama(NamedTuple):
    """A motion for the simulator, whose `normals` were drawn ahead for all the steps."""

    process: Process
    normals: Float[Array, "steps n d"]

    def __call__(self, y: Points, step: TimeSteps, key: PRNGKeyArray) -> tuple[Agents, Points]:
        dynamics = self.process.dynamics
        agents = self.process.agents_at(y, step.before)
        noise_increment = dynamics.noise_increment(step.dt, dynamics.as_drift(self.normals[step.number]))
        return agents._replace(drifts=dynamics.mean_drift(step.dt, agents.drifts)), noise_increment


def _cosine_basis(steps: TimeSteps, mode_count: int) -> Float[Array, "steps modes"]:
    """Return the slowest cosines over the steps, as orthonormal columns."""
    modes = np.arange(mode_count)
    angles = np.pi * (steps.before + steps.after)[:, None] / 2 * modes
    basis = jnp.cos(angles) * jnp.sqrt((steps.after - steps.before)[:, None] * np.minimum(modes + 1, 2))
    # On uneven steps they are only nearly orthonormal, which one Newton-Schulz step mends.
    return 1.5 * basis - basis @ (basis.T @ basis) / 2


def _kronecker_normals(key: PRNGKeyArray, mode_count: int, count: int, dim: int) -> Float[Array, "modes n d"]:
    """Return the normal quantiles of a randomly shifted Kronecker sequence, computed in integers that wrap round."""
    strides = (np.sqrt(KRONECKER_PRIMES[: mode_count * dim]) % 1 * 2**32).astype(np.uint32).reshape(mode_count, 1, dim)
    sequence = jnp.arange(count, dtype=np.uint32)[:, None] * strides
    shifted = sequence + jax.random.bits(key, strides.shape, np.uint32)
    return ndtri(((shifted >> 9).astype(float) + 0.5) / 2**23)


@compiled
def quasi_random_normals(key: PRNGKeyArray, steps: TimeSteps, count: int, dim: int) -> Float[Array, "steps n d"]:
    """Return the `Z` of `count` paths: random normals, whose slowest modes are replaced by quasi-random ones."""
    key, shift_key = jax.random.split(key)
    mode_count = min(len(KRONECKER_PRIMES) // dim, 6)
    normals = jax.random.normal(key, (len(steps.dt), count * dim))
    basis = _cosine_basis(steps, mode_count)
    coefficients = _kronecker_normals(shift_key, mode_count, count, dim).reshape(mode_count, count * dim)
    return (normals + basis @ (coefficients - basis.T @ normals)).reshape(-1, count, dim)
