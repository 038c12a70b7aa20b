"""How far each answer with momentum is from its truth."""

import functools
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol, walls
from experiments.momentum import tasks, truths
from experiments.report import timed_solve

KEY = jax.random.key(protocol.SEED)


def gaussian_error(positions: int) -> float:
    """Between full covariances."""
    random, dim = protocol.generator("momentum", positions), 2 * positions
    factors = np.linalg.qr(random.normal(size=(2, dim, dim)))[0] * random.uniform(0.2, 1.5, (2, 1, dim))
    first, last = zip(random.uniform(-4, 4, (2, dim)), factors @ factors.mT, strict=True)
    task = nf.Bridge(nf.Gaussian(first[0], cov=first[1]), nf.Gaussian(last[0], cov=last[1]), 0.3, horizon=2.5, order=2)
    return abs(float(nf.solve(task).cost(KEY).total) / truths.bridge_cost(first, last, 0.3, 2.5) - 1)


def drones_error() -> float:
    """Of the control along the flow, in norm."""
    task, gains, times = tasks.drones(), truths.riccati(*tasks.drones_as_matrices()), np.linspace(0, 3, 32)
    found = nf.solve(task, key=KEY).rollout(task.initial.sample(KEY, 100), times)
    truth = np.array([np.c_[x, np.ones(len(x))] @ gains(t).T for x, t in zip(found.positions, times, strict=True)])
    return float(np.linalg.norm(found.controls - truth) / np.linalg.norm(truth))


def docks_errors(paths: int = 16_000) -> tuple[float, float]:
    """The worst of the docks' fractions; and of the paths' last means and stds at each, in standard errors."""
    task: Any = tasks.eight_docks()
    ends = np.asarray(nf.solve(task).sample_paths(KEY, task.initial.sample(KEY, paths)).positions[-1])
    scores = (ends[:, None] - np.asarray(task.target.means)) / np.asarray(task.target.std)
    docks = np.argmin(np.sum(scores**2, axis=-1), axis=1)
    arrived = [scores[docks == dock, dock] for dock in range(8)]
    misses = [len(z) ** 0.5 * np.r_[z.mean(axis=0), 2**0.5 * (z.std(axis=0) - 1)] for z in arrived]
    return float(np.abs(np.bincount(docks) / paths - 1 / 8).max()), float(np.abs(misses).max())


def gate_row(index: int | None) -> dict[str, Any]:
    task = tasks.gate(index)
    solution, least = timed_solve(task, key=KEY)[0], truths.on_a_line(task, functools.partial(_hill, task))
    gap, estimate = float(solution.cost(KEY, 2**14).total) / least - 1, float(solution.gap(KEY).excess) / least
    return {
        "variation": index,
        "optimum": least,
        "gap": gap,
        "estimate": estimate,
        "converged": bool(solution.converged),
    }


def _hill(task: Any, x: Any, t: Any) -> Any:
    return tasks.hill_at(x, t, np.asarray(task.params))


def trip_row(maps: Path, index: int | None) -> dict[str, Any]:
    """A path arrives if it ends within 4 stds of the target on every axis."""
    task: Any = tasks.carts(maps) if index is None else tasks.map_trip(maps, index)
    solution = timed_solve(task, key=KEY)[0]
    with warnings.catch_warnings(action="ignore"):
        states = np.asarray(solution.sample_paths(KEY, task.initial.sample(KEY, walls.PATHS)).positions)
    arrived = np.all(np.abs(states[-1] - np.asarray(task.target.mean)) < 4 * np.asarray(task.target.std), axis=1)
    row = {"trip": index, "touches": walls.touches(task, states[..., :2]), "arrived": float(arrived.mean())}
    return row | {"gap": float(solution.gap(KEY).relative), "converged": bool(solution.converged)}
