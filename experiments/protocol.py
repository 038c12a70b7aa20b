"""The task families that judge the operators. The paper leaves most ranges unstated, so they are this project's choice.

Tasks come from NumPy generators, which training never uses. The manual reports the operators at the usual `SEED`, and
the solvers at the one that the Makefile sets in `NFIST_SEED`. Tests and tuning use others.
"""

import os
import zlib
from typing import Any

import numpy as np

import nfist_jax as nf

SEED = int(os.environ.get("NFIST_SEED", "2027"))
TIMES = np.linspace(0, 1, 32)
PARTICLES = 100
WELL_STD = 0.5**0.5
RISK_BASE = {"a": 0.1, "q": 0.5, "epsilon": 1.0, "c": 1.0, "sigma": 0.5}


def generator(*labels: Any) -> np.random.Generator:
    return np.random.default_rng([SEED, zlib.crc32(repr(labels).encode())])


def standard(dim: int) -> nf.Gaussian:
    return nf.Gaussian(np.zeros(dim), std=1.0)


def random_gaussian(random: np.random.Generator, dim: int) -> nf.Gaussian:
    return nf.Gaussian(random.uniform(-4, 4, dim), std=random.uniform(0.5, 1.5))


def draw(random: np.random.Generator, law: Any, count: int = PARTICLES) -> np.ndarray:
    """Samples of a Gaussian with independent axes."""
    return np.asarray(law.mean) + np.asarray(law.std) * random.normal(size=(count, law.dim))


def on_sphere(random: np.random.Generator, count: int, dim: int) -> np.ndarray:
    """Points at radius 4, redrawn until every pair is at least 3 apart."""
    while True:
        points = random.normal(size=(count, dim))
        points *= 4 / np.linalg.norm(points, axis=1, keepdims=True)
        if np.min(np.linalg.norm(points[:, None] - points, axis=-1) + 9 * np.eye(count)) >= 3:
            return points


def single_well(random: np.random.Generator, dim: int, gamma: float) -> nf.Control:
    if dim == 1:
        return nf.Control(random_gaussian(random, 1), random.uniform(-4, 4, 1), gamma)
    ray = random.normal(size=dim)
    return nf.Control(standard(dim), ray / np.linalg.norm(ray) * 15 * random.uniform() ** (1 / dim), gamma)


def multi_well(random: np.random.Generator, dim: int, gamma: float = 0.5) -> nf.Control:
    return nf.Control(standard(dim), on_sphere(random, dim + 1, dim), gamma)


def bridge(random: np.random.Generator, dim: int, gamma: float) -> nf.Bridge:
    return nf.Bridge(random_gaussian(random, dim), random_gaussian(random, dim), gamma)


def systemic_risk(random: np.random.Generator, swept: str) -> nf.SystemicRisk:
    numbers = RISK_BASE | {swept: RISK_BASE[swept] * 3 ** random.uniform(-1, 1)}
    numbers["q"] = min(numbers["q"], 0.95 * numbers["epsilon"] ** 0.5)
    return nf.SystemicRisk(random_gaussian(random, 1), **numbers)


def obstacle(random: np.random.Generator) -> nf.Gaussian:
    angle = random.uniform(0, np.pi)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * random.uniform(0.2, 0.5, 2)
    return nf.Gaussian(random.uniform(-2, 2, 2), cov=axes @ axes.T)


def planning(random: np.random.Generator, entropy_weight: float, obstacles: int = 3) -> nf.Planning:
    start, end = (nf.Gaussian([x, random.uniform(-2, 2)], std=random.uniform(0.3, 0.6)) for x in (-4, 4))
    field = [obstacle(random) for _ in range(obstacles)]
    return nf.Planning(start, end, field, 0.1, entropy_weight=entropy_weight, keep_out=0)
