"""Tasks that many tests share, and with them their compiled code."""

import contextlib
import logging
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from scipy.stats import norm

import nfist_jax as nf
from nfist_jax.base import compiling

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
    chex.assert_trees_all_equal(jax.tree.leaves(first), jax.tree.leaves(second))


def two_modes(count=400, seed=0):
    return 0.5 * normals(count, 2, seed=seed) + np.where(np.arange(count)[:, None] % 2, [2, 0], [-2, 0])


def line_sinkhorn(start, target, gamma, kl_weight=None):
    """Between two densities on a grid: its points, the mass that ends at each, and the least cost."""
    x = np.linspace(-8, 8, 400)
    start, target = (mass / mass.sum() for mass in (start(x), target(x)))
    kernel, b = norm.pdf(x[:, None], x, (2 * gamma) ** 0.5) * (x[1] - x[0]), np.ones(len(x))
    for _ in range(1000):
        a = start / (kernel @ b)
        b = (target / (a @ kernel)) ** (kl_weight / (kl_weight + 2 * gamma) if kl_weight else 1)
    end = b * (a @ kernel)
    return (
        x,
        end,
        2 * gamma * (start @ np.log(a / start) + end @ np.log(b)) + (kl_weight or 0) * end @ np.log(end / target),
    )


@contextlib.contextmanager
def compilations():
    """Yields a list that gains an entry for each compilation, and for each kernel that the store may have had."""
    seen = []
    handler, logger = logging.Handler(), logging.getLogger("jax._src.interpreters.pxla")
    handler.emit = lambda record: seen.append(record.getMessage()[:60]) if "Compiling" in record.getMessage() else None
    logger.addHandler(handler)
    try:
        with jax.log_compiles(), pytest.MonkeyPatch.context() as patch:
            built = compiling._build
            patch.setattr(compiling, "_build", lambda call, shapes: seen.append(call) or built(call, shapes))
            yield seen
    finally:
        logger.removeHandler(handler)
