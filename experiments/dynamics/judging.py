"""How well a fit does: its numbers against the true ones, and its predictions against snapshots that it never saw."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import ot
from scipy.spatial.distance import cdist

import nfist_jax as nf
from experiments import protocol
from experiments.dynamics.likelihood import likeliest_matrix
from experiments.dynamics.systems import PUBLISHED, SPLITTING, linear_system, varied
from experiments.report import timed_solve

POINTS, PUBLISHED_POINTS, SEEN = 800, 200, 10


def w2(ours: Any, theirs: Any) -> float:
    return float(ot.emd2([], [], cdist(ours, theirs, "sqeuclidean"), numItermax=10**8)) ** 0.5


def timed_fit(task: nf.Snapshots) -> tuple[nf.Fit, dict[str, Any]]:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as said:
        fit = jax.block_until_ready(nf.fit(task))
    seconds, words = time.perf_counter() - began, " / ".join(str(each.message) for each in said)
    with warnings.catch_warnings(action="ignore"):
        return fit, {"seconds": seconds, "converged": bool(fit.solution.converged), "warnings": words}


def _guess(rates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each rate is off by a factor of up to 2."""
    return rates * 2 ** random.uniform(-1, 1, rates.shape)


def published_data(folder: Path | None, name: str, draw: int | None) -> tuple[Any, Any]:
    """Eleven snapshots, and nine midpoints: those of the files, or a fresh draw from the equations."""
    if draw is None and folder is not None:
        return np.load(folder / f"{name}.npz")["Xs"], np.load(folder / f"{name}_midpoints.npz")["Xs"]
    system, random = PUBLISHED[name], protocol.generator("published", name, draw)
    midway = system._replace(times=np.arange(SEEN - 1) + 0.5)
    return system.snapshots(random, PUBLISHED_POINTS), midway.snapshots(random, PUBLISHED_POINTS)


def published_task(name: str, clouds: Any, draw: int | None, *, has_equations: bool) -> nf.Snapshots:
    if not has_equations:
        return nf.Snapshots([nf.Cloud(each) for each in clouds[:SEEN]], np.arange(SEEN))
    return PUBLISHED[name].task(clouds[:SEEN], _guess(PUBLISHED[name].rates, protocol.generator("guess", name, draw)))


def _midpoints(solution: nf.Solution, clouds: Any, midpoints: Any) -> float:
    moved = (solution.transport(clouds[leg], leg + 0.5, start=leg) for leg in range(SEEN - 1))
    return float(np.mean(list(map(w2, moved, midpoints))))


def published_row(folder: Path | None, name: str, draw: int | None, has_equations: bool) -> dict[str, Any]:
    clouds, midpoints = published_data(folder, name, draw)
    (fit, run), key = timed_fit(published_task(name, clouds, draw, has_equations=has_equations)), jax.random.key(0)
    straight = timed_solve(published_task(name, clouds, draw, has_equations=False))[0]
    with warnings.catch_warnings(action="ignore"):
        return {
            "data": name,
            "draw": "published" if draw is None else draw,
            "drift": "its equations" if has_equations else "a smooth field",
            "midpoints": _midpoints(fit.solution, clouds, midpoints),
            "straight lines": _midpoints(straight, clouds, midpoints),
            "forecast": w2(fit.forecast(key, clouds[SEEN - 1], SEEN), clouds[SEEN]),
            "from the first": w2(fit.forecast(key, clouds[0], SEEN, start=0), clouds[SEEN]),
            "rates": float(np.abs(fit.params / PUBLISHED[name].rates - 1).max()) if has_equations else np.nan,
        } | run


def splitting_row(name: str, draw: int) -> dict[str, Any]:
    random = protocol.generator("splitting", name, draw)
    system = varied(SPLITTING[name], random)
    clouds = system.snapshots(random, POINTS)
    fit, run = timed_fit(system.task(clouds, _guess(system.rates, random)))
    errors = {"rates": np.abs(fit.params / system.rates - 1).max(), "gamma": abs(fit.gamma / system.gamma - 1)}
    return {"system": name, "d": clouds[0].shape[1], "draw": draw} | jax.tree.map(float, errors) | run


def linear_row(draw: int, count: int) -> dict[str, Any]:
    """The errors in Frobenius's norm. The fit starts from a matrix of zeros."""
    system = linear_system(random := protocol.generator("linear", draw))
    clouds = system.snapshots(random, count)
    fit, run = timed_fit(system.task(clouds, 0 * system.rates))
    found = {"fit": fit.params, "likeliest": likeliest_matrix(clouds, system.times[1], system.rates, system.gamma)}
    return {
        name: float(np.linalg.norm(each - system.rates) / np.linalg.norm(system.rates)) for name, each in found.items()
    } | run
