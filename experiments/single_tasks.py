"""Tasks that no shipped operator covers, through `solve` as it comes: `python -m experiments.single_tasks`."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

import nfist_jax as nf
from experiments import mixture_bridge, protocol
from experiments.report import in_parallel, publish, table, timed_solve
from nfist_jax.reference import choice, gaussian

# What was measured, its value, and the most that it may be.
Finding = tuple[str, float]
Judge = Callable[[nf.Solution], Iterator[Finding]]
Random = np.random.Generator

# From `python -m experiments.optima`.
DOUBLE_WELL_OPTIMA = {1: 0.137, 10: 2.085}


def full_covariances(random: Random, dim: int) -> tuple[Any, Judge]:
    def law() -> nf.Gaussian:
        axes = special_ortho_group.rvs(dim, random_state=random) * random.uniform(0.5, 1.5, dim)
        return nf.Gaussian(random.uniform(-4, 4, dim), cov=axes @ axes.T)

    start = law()
    task = nf.Bridge(start, law(), 0.5)

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        linear, truth = jax.jacobian(solution.transport)(start.mean, 0.5), choice.true_moments(task)(0.5)[1]
        yield (
            "covariance at t = ½",
            float(np.linalg.norm(linear @ start.cov @ linear.T - truth) / np.linalg.norm(truth)),
        )

    return task, judge


def mixture_potential(random: Random, dim: int) -> tuple[Any, Judge]:
    bridge = mixture_bridge.MixtureBridge(protocol.on_sphere(random, 5, dim))
    start, end = (bridge.marginal(random, 5000, t) for t in (0.0, 1.0))

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        error = bridge.control_error(lambda x, t: np.asarray(solution.control(x, t)), random)
        yield "control", error

    return nf.Bridge(nf.Cloud(start), nf.Cloud(end), mixture_bridge.GAMMA), judge


def moons(random: Random) -> tuple[Any, Judge]:
    angles, side = random.uniform(0, np.pi, 2000), np.repeat([1, -1], 1000)[:, None]
    start = side * (2 * np.stack([np.cos(angles), np.sin(angles)], axis=1) - [1, 0.5]) + 0.2 * random.normal(
        size=(2000, 2)
    )
    centres = 5 * np.stack([wave(np.arange(8) * np.pi / 4) for wave in (np.cos, np.sin)], axis=1)

    def eight() -> np.ndarray:
        return random.choice(centres, 2000) + 0.4 * random.normal(size=(2000, 2))

    end = eight()

    def energy(x: np.ndarray, y: np.ndarray) -> float:
        return 2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean()

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        moved = np.asarray(solution.transport(start, 1.0))
        fractions = (np.bincount(cdist(each, centres).argmin(1), minlength=8) / 2000 for each in (moved, end))
        yield "a mode's fraction, at worst", np.abs(next(fractions) - next(fractions)).max()
        ours, true = np.mean([(energy(moved, fresh := eight()), energy(eight(), fresh)) for _ in range(16)], axis=0)
        yield "energy distance, relative to that of true samples", ours / true

    return nf.Bridge(nf.Cloud(start), nf.Cloud(end), 0.25), judge


def wall(x: Any) -> Any:
    def bump(u: Any, width: float) -> Any:
        return jnp.exp(-(u**2) / (2 * width**2))

    return 200 * bump(x[..., 0], 0.3) * (1 - bump(x[..., 1] - 1, 0.4) - bump(x[..., 1] + 1.3, 0.4))


def two_doors(random: Random) -> tuple[Any, Judge]:
    task = nf.Problem(
        nf.Gaussian([-4, 0], std=0.5),
        0.2,
        target=nf.Gaussian([4, 0], std=0.5),
        interaction=lambda population, t, params: jnp.mean(wall(population.points) + 0.2 * population.log_density),
    )

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        best = nf.reference.grid_optimum(task, potential=wall, entropy_weight=0.2)
        yield "cost above the grid optimum", float(solution.cost(jax.random.key(0), 2**16).total) / best.cost - 1
        middle = best.density[len(best.times) // 2].sum(0)
        ours = np.mean(solution.transport(protocol.draw(random, task.initial, 20_000), 0.5)[:, 1] > -0.15)
        yield "a door's fraction", abs(float(ours) - middle[best.y > -0.15].sum() / middle.sum())

    return task, judge


def _control_error(solution: nf.Solution, x: np.ndarray, truth: Callable[[Any, float], Any]) -> float:
    rollout = solution.rollout(x, protocol.TIMES)
    wanted = np.array([truth(np.asarray(y), t) for y, t in zip(rollout.positions, protocol.TIMES, strict=True)])
    return float(np.linalg.norm(rollout.controls - wanted) / np.linalg.norm(wanted))


def linear_quadratic(random: Random, dim: int = 20) -> tuple[Any, Judge]:
    matrix = random.normal(size=(dim, dim)) * (0.25 / dim) ** 0.5
    task = nf.Problem(
        nf.Gaussian(np.ones(dim), std=0.5),
        0.5,
        drift=lambda x, t, population, matrix: matrix @ x,
        running_cost=lambda x, control, t, population, _: control @ control / 2 + 0.2 * x @ x,
        terminal_cost=lambda population, _: 0.5 * jnp.mean(jnp.sum(population.points**2, axis=1)),
        params=matrix,
    )

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        gain = gaussian.riccati_gain(matrix, 0.4 * np.eye(dim), np.eye(dim), 1.0)
        yield "control", _control_error(solution, protocol.draw(random, task.initial), lambda y, t: -y @ gain(t))

    return task, judge


def restated_risk(random: Random) -> tuple[Any, Judge]:
    def running_cost(x: Any, control: Any, t: Any, population: Any, params: Any) -> Any:
        shortfall = population.mean - x
        return jnp.sum(control**2 / 2 - 0.5 * control * shortfall + shortfall**2 / 2)

    task = nf.Problem(
        protocol.random_gaussian(random, 1),
        0.125,
        drift=lambda x, t, population, params: 0.1 * (population.mean - x),
        running_cost=running_cost,
        terminal_cost=lambda population, params: jnp.var(population.points) / 2,
    )

    def judge(solution: nf.Solution) -> Iterator[Finding]:
        built_in, key = nf.solve(nf.SystemicRisk(task.initial)), jax.random.key(0)
        yield "control", _control_error(solution, protocol.draw(random, task.initial), built_in.control)
        yield "cost", abs(float(solution.cost(key, 2**16).total / built_in.cost(key).total) - 1)

    return task, judge


def double_well_task(dim: int) -> nf.Problem:
    """Domingo-Enrich et al. 2024, from a start of std 0.1."""
    steepness, price = (jnp.array([first] * 3 + [1.0] * dim)[:dim] for first in (5.0, 3.0))
    return nf.Problem(
        nf.Gaussian(np.zeros(dim), std=0.1),
        0.5,
        drift=lambda x, t, population, params: -4 * steepness * x * (x**2 - 1),
        terminal_cost=lambda population, params: jnp.mean((population.points**2 - 1) ** 2 @ price),
    )


def double_well(dim: int) -> tuple[Any, Judge]:
    def judge(solution: nf.Solution) -> Iterator[Finding]:
        cost = float(solution.cost(jax.random.key(0), 2**14).total)
        yield "cost above the optimum", cost / DOUBLE_WELL_OPTIMA[dim] - 1

    return double_well_task(dim), judge


TASKS: dict[str, Callable[[Random], tuple[Any, Judge]]] = {
    "full covariances, d = 2": lambda random: full_covariances(random, 2),
    "full covariances, d = 14": lambda random: full_covariances(random, 14),
    "full covariances, d = 50": lambda random: full_covariances(random, 50),
    "mixture potential, d = 2": lambda random: mixture_potential(random, 2),
    "mixture potential, d = 16": lambda random: mixture_potential(random, 16),
    "mixture potential, d = 64": lambda random: mixture_potential(random, 64),
    "two moons to eight Gaussians": moons,
    "two doors": two_doors,
    "linear-quadratic, d = 20": linear_quadratic,
    "systemic risk as a `Problem`": restated_risk,
    "double well, d = 1": lambda _: double_well(1),
    "double well, d = 10": lambda _: double_well(10),
}


def rows_of(name: str) -> list[list[Any]]:
    task, judge = TASKS[name](protocol.generator(name))
    solution, seconds = timed_solve(task)
    lead, rows = [name, solution.method, f"{seconds:.0f}", "yes" if solution.converged else "no"], []
    for what, value in judge(solution):
        rows.append([*lead, what, f"{value:.2g}"])
        print(*rows[-1], flush=True)
        lead = [""] * len(lead)
    return rows


def main() -> None:
    rows = [row for each in in_parallel(rows_of, [(name,) for name in reversed(TASKS)])[::-1] for row in each]
    publish("results", "single tasks", table(["task", "method", "seconds", "converged", "error of", "measured"], rows))


if __name__ == "__main__":
    main()
