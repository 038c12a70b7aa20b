"""The planning operator against the grid optimum, and its keep-out filter: `python -m experiments.planning`."""

from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol
from experiments.report import in_parallel, publish, table, timed_solve
from nfist_jax.base.arrays import with_numpy_semantics

SCENES = 16
TOLERANCE = 0.005
SAMPLES = 2**15


def cost_of(solution: nf.Solution) -> float:
    return float(solution.cost(jax.random.key(0), SAMPLES).total)


def path_cost(solution: nf.Solution, task: Any, paths: Any) -> float:
    """The objective along simulated paths, with the flow's density in the entropy term."""
    x, dt = paths.positions[:-1], float(paths.times[1])
    entropy = (
        jax.lax.map(lambda now: solution.log_density(*now).mean(), (x, paths.times[:-1])).sum()
        if task.entropy_weight
        else 0.0
    )
    obstacles = with_numpy_semantics(task.obstacle_cost)(x.reshape(-1, x.shape[-1])).sum() / x.shape[1]
    return (
        float(np.sum(np.mean(np.square(paths.controls), axis=1)) / 2 + obstacles + task.entropy_weight * entropy) * dt
    )


def with_zones(task: nf.Planning) -> nf.Planning | None:
    """The task with `keep_out=3`, unless an end is centred in a zone."""
    try:
        return nf.Planning(task.initial, task.target, task.obstacles, task.gamma, entropy_weight=task.entropy_weight)
    except ValueError:
        return None


def safety(task: Any, x: np.ndarray) -> tuple[int, float, float]:
    """Entries into a zone, the fraction of paths that arrive, and the cost that the filter adds to the control's."""
    paths, free = (
        nf.solve(each, refine=0).sample_paths(jax.random.key(2), x)
        for each in (task, task._replace(keep_out=0 * task.keep_out))
    )
    offsets = [np.asarray(paths.positions, float) - np.asarray(each.mean) for each in task.obstacles]
    squares = [
        np.sum(offset @ np.linalg.inv(each.cov) * offset, axis=-1)
        for offset, each in zip(offsets, task.obstacles, strict=True)
    ]
    inside = ~(np.min(squares, axis=0) >= 9)
    arrived = (
        np.linalg.norm(np.asarray(paths.positions[-1]) - np.asarray(task.target.mean), axis=1) <= 4 * task.target.std
    )
    plain = task._replace(entropy_weight=0 * task.entropy_weight)
    added = path_cost(nf.solve(task), plain, paths) / path_cost(nf.solve(task), plain, free) - 1
    return int(np.sum(~inside[:-1] & inside[1:])), float(np.mean(arrived)), added


def measure(entropy_weight: float, index: int) -> dict[str, float]:
    random = protocol.generator("planning", index, 3)
    task = protocol.planning(random, entropy_weight)
    solution, x = nf.solve(task, refine=0), protocol.draw(random, task.initial, 4000)
    found = {
        "best": nf.reference.grid_optimum(task).cost,
        "zero-shot": cost_of(solution),
        "free": cost_of(nf.solve(task._replace(obstacles=()), refine=0)._replace(_task=task)),
    }
    refined, seconds = timed_solve(task, tolerance=TOLERANCE)
    found |= {"seconds": seconds, "refined": cost_of(refined), "converged": float(refined.converged)}
    found["simulated"] = path_cost(solution, task, solution.sample_paths(jax.random.key(1), x))
    guarded = with_zones(task)
    return found | dict(
        zip(("entries", "arrived", "added"), safety(guarded, x[:1000]) if guarded else [np.nan] * 3, strict=True)
    )


def gaps(results: dict[str, np.ndarray], method: str) -> tuple[float, float, float]:
    gap = results[method] / results["best"] - 1
    return gap.mean(), gap.max(), np.sum(results["free"] - results[method]) / np.sum(results["free"] - results["best"])


def _measured(weight: float) -> dict[str, np.ndarray]:
    found = in_parallel(measure, [(weight, index) for index in range(SCENES)])
    return {name: np.array([each[name] for each in found]) for name in found[0]}


def main() -> None:
    costs, paths = [], []
    for weight in (0.0, 0.1):
        results = _measured(weight)
        worse = np.sum(results["refined"] > results["zero-shot"] * (1 + 1e-4))
        held = f"`tolerance={TOLERANCE}`: {results['converged'].sum():.0f} converged, {worse} worse than before"
        for method, label in (("zero-shot", "one pass"), ("refined", held)):
            costs.append([weight, label, *(f"{value:.2%}" for value in gaps(results, method))])
        mismatch, used = np.abs(results["simulated"] / results["zero-shot"] - 1).max(), ~np.isnan(results["added"])
        entries, arrived, added = (results[name][used] for name in ("entries", "arrived", "added"))
        paths.append(
            [
                weight,
                f"{mismatch:.2%}",
                int(entries.sum()),
                f"{arrived.min():.1%}",
                f"{np.median(added):.1%} / {added.max():.0%}",
            ]
        )
    publish("results", "planning", table(["entropy weight", "method", "mean gap", "worst gap", "saving"], costs))
    header = [
        "entropy weight",
        "paths' cost against `cost()`",
        "entries",
        "arrive, worst",
        "cost added: median / worst",
    ]
    publish("results", "keep-out", table(header, paths))


if __name__ == "__main__":
    main()
