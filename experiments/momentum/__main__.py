"""Agents with momentum: `python -m experiments.momentum [--maps FOLDER]`."""

import functools
import warnings
from pathlib import Path
from typing import Any

import cyclopts
import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol, walls
from experiments.momentum import tasks, truths
from experiments.report import in_parallel, publish, record, table, timed_solve
from experiments.timing import median_seconds

KEY = jax.random.key(protocol.SEED)
VARIATIONS, TRIPS = 10, 10


def gaussian_error(places: int) -> float:
    """Between full covariances."""
    random, dim = protocol.generator("momentum", places), 2 * places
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
    """The worst of the docks' shares; and of the paths' last means and stds at each, in standard errors."""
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


def _publish_trips(rows: list[dict[str, Any]]) -> None:
    def line(name: str, rows: list[dict[str, Any]]) -> list[Any]:
        touches, arrived, gaps, flags = (
            [row[key] for row in rows] for key in ("touches", "arrived", "gap", "converged")
        )
        gap = f"{np.median(gaps):.1%} / {max(gaps):.1%}"
        return [name, sum(touches), f"{min(arrived):.1%}", gap, f"{sum(flags)} of {len(rows)}"]

    record("carts", rows)
    header = ["carts", "segments that touch", "arrive, worst", "`gap`: median / worst", "converged"]
    publish("results", "carts", table(header, [line("the small warehouse", rows[:1]), line("four maps", rows[1:])]))


def times(maps: Path | None) -> str:
    """Of a warm solve, over that of the same task in first order."""
    builders: dict[str, Any] = {"gate": functools.partial(tasks.gate, None), "eight docks": tasks.eight_docks}
    builders |= {"drones": tasks.drones} | ({"carts": functools.partial(tasks.carts, maps)} if maps else {})

    def ratio(build: Any) -> float:
        second, first = median_seconds([functools.partial(timed_solve, build(order)) for order in (2, 1)], rounds=3)
        return second / first

    return ", ".join(f"{name} {ratio(build):.1f}" for name, build in builders.items())


def main(*, maps: Path | None = None) -> None:
    """Solve each task with default settings.

    Args:
        maps: The folder of the public maps. Without it, the carts are left out.
    """
    gate, *others = rows = in_parallel(gate_row, [(index,) for index in (None, *range(VARIATIONS))])
    record("gates", rows)
    gaps, (shares, moments) = [row["gap"] for row in others], docks_errors()
    lines = [
        ["Gaussians, 1, 3 and 20 places", "the closed form", f"the cost: {max(map(gaussian_error, (1, 3, 20))):.0e}"],
        ["drones", "Riccati's equation", f"the control: {drones_error():.2%}"],
        ["gate", "a grid", f"the cost: {gate['gap']:.1%}, which `gap` puts at {gate['estimate']:.1%}"],
        [f"{VARIATIONS} variations of it", "a grid", f"the cost: {np.median(gaps):.1%}, and {max(gaps):.1%} at worst"],
        ["eight docks", "the target", f"a share: {shares:.3f}; the worst of 64 moments: {moments:.1f} standard errors"],
    ]
    if maps:
        _publish_trips(in_parallel(trip_row, [(maps, index) for index in (None, *range(TRIPS))]))
    timing = f"A warm solve's time, over that of the same task in first order: {times(maps)}."
    publish("results", "momentum", f"{table(['task', 'truth', 'error'], lines)}\n\n{timing}")


if __name__ == "__main__":
    cyclopts.run(main)
