"""The tasks with momentum. The gate, the docks and the drones are this project's own."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from experiments import protocol, walls
from nfist_jax.readers.maps import read_map

GATE = {"start": (0, 0), "end": (0, 0), "stds": (0.4, 0.3), "gamma": 0.15, "hill": (12, 0.1, 0.6, 2, 0.25)}
GRAVITY, DRAG, PERCH = np.array([0, 0, -9.81]), 0.3, np.array([4.0, -2.0, 3.0])


def hill_at(x: Any, t: Any, hill: Any) -> Any:
    height, place, width, time, duration = hill
    return height * jnp.exp(-(((x - place) / width) ** 2) / 2 - ((t - time) / duration) ** 2 / 2)


def _over_the_hill(state: Any, control: Any, t: Any, population: Any, hill: Any) -> Any:
    return control @ control / 2 + hill_at(state[0], t, hill)


def gate(index: int | None = None, order: int = 2) -> nf.Problem:
    """A hill that stands on a line for a moment. An `index` draws other ends, noise and hills."""
    n: Any = GATE
    if index is not None:
        uniform = protocol.generator("gate", index).uniform
        start, end = uniform([-1, -0.5], [1, 0.5], (2, 2))
        hill = uniform([6, -0.5, 0.4, 1.5, 0.2], [24, 0.5, 0.8, 2.5, 0.4])
        n = {"start": start, "end": end, "stds": uniform([0.25, 0.2], [0.5, 0.4]), "gamma": 0.05 * 6 ** uniform()}
        n["hill"] = hill
    start, end = (nf.Gaussian(n[name][:order], std=n["stds"][:order]) for name in ("start", "end"))
    options: Any = {"running_cost": _over_the_hill, "params": np.array(n["hill"], float), "horizon": 4, "order": order}
    return nf.Problem(start, n["gamma"], target=end, **options)


def eight_docks(order: int = 2) -> nf.Bridge:
    angles, stds = np.arange(8) * np.pi / 4, np.repeat([0.4, 0.3], 2)[: 2 * order]
    docks = np.c_[10 * np.cos(angles), 10 * np.sin(angles), np.zeros((8, 2))][:, : 2 * order]
    end = nf.Mixture(np.ones(8), docks, std=np.tile(stds, (8, 1)))
    return nf.Bridge(nf.Gaussian(np.zeros(2 * order), std=stds), end, 0.15, horizon=4, order=order)


def _falling(state: Any, t: Any, population: Any, params: Any) -> Any:
    return GRAVITY - DRAG * state[-3:]


def _straying(state: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
    return (control @ control + jnp.sum((state[:3] - PERCH) ** 2)) / 2


def _missing(population: Any, params: Any) -> Any:
    misses = population.points - np.r_[PERCH, 0, 0, 0][None, : population.points.shape[1]]
    return 20 * jnp.mean(jnp.sum(misses**2, axis=1)) / 2


def drones(order: int = 2) -> nf.Problem:
    start = nf.Gaussian(np.zeros(3 * order), std=np.repeat([0.5, 0.2], 3)[: 3 * order])
    functions: Any = {"drift": _falling, "running_cost": _straying, "terminal_cost": _missing}
    return nf.Problem(start, 0.1, **functions, horizon=3, order=order)


def drones_as_matrices() -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """For `truths.riccati`."""
    dynamics, misses = np.zeros((7, 7)), np.c_[np.eye(6), -np.r_[PERCH, 0, 0, 0]]
    dynamics[:6, 3:6], dynamics[3:6, 6] = np.vstack([np.eye(3), -DRAG * np.eye(3)]), GRAVITY
    return dynamics, misses[:3].T @ misses[:3], 20 * misses.T @ misses, 3.0


def trip(start: Any, end: Any, solids: Any, std: float, clearance: float = 0.0, order: int = 2) -> nf.Planning:
    """From rest to rest in 40 s."""
    stds = np.repeat([std, 0.05], 2)[: 2 * order]
    start, end = (nf.Gaussian(np.r_[place, 0, 0][: 2 * order], std=stds) for place in (start, end))
    gamma = 0.0005 * (1 if order == 2 else 40**2 / 48)
    return nf.Planning(start, end, solids, gamma, entropy_weight=0, horizon=40, clearance=clearance, order=order)


def carts(maps: Path, order: int = 2) -> nf.Planning:
    floor = nf.Occupancy(**read_map(maps / "small_warehouse.yaml")[0])
    return trip((-5.9, -9), (1.2, 7.1), [floor], 0.1, 0.25, order)


def map_trip(maps: Path, index: int) -> nf.Planning:
    """On each of the public maps in turn."""
    count = len(walls.MAPS)
    plan: Any = walls.map_trip(maps / f"{walls.MAPS[index % count]}.map", index // count).task
    return trip(plan.initial.mean, plan.target.mean, plan.obstacles, 0.2)
