"""Tasks that many tests share, and with them their compiled code."""

from pathlib import Path

import jax
import numpy as np

import nfist_jax as nf

ROOT = Path(__file__).parents[1]
EXAMPLES = ROOT / "docs" / "examples"
KEY = jax.random.key(0)
TIMES = np.linspace(0, 1, 32)
WELLS = np.array([[4.0, 0.0], [-2.0, 3.5], [-2.2, -3.3]])
OBSTACLES = [
    ([-1.4, -0.2], [[0.08, 0.01], [0.01, 0.05]]),
    ([0.9, 1.2], [[0.2, 0], [0, 0.1]]),
    ([1.3, -1.1], [[0.1, -0.03], [-0.03, 0.07]]),
]


def normals(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def wells(centres=WELLS, gamma=0.5):
    return nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), centres, gamma)


def bridge(gamma=0.5, **options):
    return nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0), gamma, **options)


def banks(**options):
    return nf.SystemicRisk(nf.Gaussian(1.0, std=0.8), **options)


def swarm(obstacles=OBSTACLES, **options):
    ends = nf.Gaussian([-4.0, -0.3], std=0.5), nf.Gaussian([4.0, 0.5], std=0.45)
    return nf.Planning(*ends, [nf.Gaussian(mean, cov=cov) for mean, cov in obstacles], 0.1, **options)


EACH = {"control": wells, "bridge": bridge, "systemic-risk": banks, "planning": swarm}


def one_well(key):
    return nf.Control(nf.Gaussian(0.0, std=1.0), jax.random.uniform(key, (1,), minval=-4, maxval=4), gamma=1.0)


def starts(task, count=100):
    return np.asarray(task.initial.sample(KEY, count))


def errors(solution, task):
    x = starts(task)
    rollout = solution.rollout(x, TIMES * float(task.horizon))
    return nf.reference.errors(
        rollout, nf.reference.trajectories(task, x, TIMES * float(task.horizon), at=rollout.positions)
    )


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)
