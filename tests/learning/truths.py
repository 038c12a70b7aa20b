"""SDEs whose laws are known: linear ones in closed form, and a double well on a grid."""

import jax.numpy as jnp
import numpy as np
import scipy

import nfist_jax as nf

SPIRAL, GAMMA, TIMES = np.array([[-0.5, -1.0], [1.0, -0.5]]), 0.1, np.array([0.0, 0.5, 1.5, 2.0])
START = np.array([3.0, 0.0]), np.diag([0.5, 0.1])


def spiral(x, t, population, rates):
    return -rates["decay"] * x + rates["spin"] * jnp.array([-x[1], x[0]])


def propagator(matrix, gamma, t):
    """The gain and the noise's covariance, by Van Loan's exponential."""
    dim = len(matrix)
    whole = scipy.linalg.expm(t * np.block([[-matrix, 2 * gamma * np.eye(dim)], [0 * matrix, matrix.T]]))
    return whole[dim:, dim:].T, whole[dim:, dim:].T @ whole[:dim, dim:]


def law_at(t, start=START, matrix=SPIRAL, gamma=GAMMA):
    gain, noise = propagator(matrix, gamma, t)
    return gain @ start[0], gain @ start[1] @ gain.T + noise


def double_well_kernel(grid, gamma, t):
    """The chances of each move under the drift `x - x^3`, as a chain of jumps between neighbours."""
    rises = np.diff(grid**4 / 4 - grid**2 / 2) / (2 * gamma)
    jumps = gamma / (grid[1] - grid[0]) ** 2 * (np.diag(np.exp(-rises), 1) + np.diag(np.exp(rises), -1))
    return scipy.linalg.expm(t * (jumps - np.diag(jumps.sum(axis=1)))).clip(1e-200)


def clouds(times=TIMES, count=600, seed=0, **system):
    random = np.random.default_rng(seed)
    return [random.multivariate_normal(*law_at(t, **system), count) for t in times]


def snapshots(points, times=TIMES, *gamma, **dynamics):
    return nf.Snapshots([nf.Cloud(each) for each in points], times, *gamma, **dynamics)


def spiral_task(points, times=TIMES, decay=0.2, spin=0.5):
    return snapshots(points, times, drift=spiral, params={"decay": decay, "spin": spin})
