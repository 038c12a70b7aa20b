"""The operators' gradients in each number of a task, against a reference's: `python -m experiments.gradients`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import nfist_jax as nf
from experiments import protocol, readings
from experiments.report import in_parallel, publish, record, table
from nfist_jax.reference import gaussian

Numbers = dict[str, Any]
TASKS, STEP, TIME = 16, 0.02, 0.6
# The operators whose populations part, so that their own derivatives are poor.
WEIGHED = ("planning", "control")
GRID: Any = {"spacing": 0.08, "steps": 30, "tolerance": 1e-7, "bounds": [(-7, -5), (7, 5)]}


def _line(mean: Any, std: Any) -> nf.Gaussian:
    return nf.Gaussian(mean, std=std)


def _wells(n: Numbers) -> nf.Control:
    wells = nf.Mixture(jnp.array([n["a well's weight"], 1]), jnp.array([n["a well"], -3.5]), std=n["the wells' std"])
    return nf.Control(_line(n["mean"], n["std"]), wells, n["gamma"], horizon=n["horizon"])


def _bridge(n: Numbers) -> nf.Bridge:
    return nf.Bridge(
        _line(n["mean"], n["std"]), _line(n["target's mean"], n["target's std"]), n["gamma"], horizon=n["horizon"]
    )


def _risk(n: Numbers) -> nf.SystemicRisk:
    return nf.SystemicRisk(_line(0.0, n["std"]), **{name: n[name] for name in (*protocol.RISK_BASE, "horizon")})


def _planning(n: Numbers) -> nf.Planning:
    ends = nf.Gaussian([-4, 0], std=n["std"]), nf.Gaussian(jnp.array([4, n["target's mean"]]), std=n["target's std"])
    field = [nf.Gaussian(jnp.array([0.5, n["an obstacle"]]), std=n["its std"]), nf.Gaussian([-1.3, -0.8], std=0.3)]
    return nf.Planning(
        *ends, field, n["gamma"], obstacle_weight=n["weight"], entropy_weight=0, keep_out=0, horizon=n["horizon"]
    )


# Each operator's task, and the middle of each of its numbers.
FAMILIES: dict[str, tuple[Callable[[Numbers], Any], Numbers]] = {
    "planning": (
        _planning,
        {
            "std": 0.45,
            "target's mean": 0.6,
            "target's std": 0.45,
            "an obstacle": 0.6,
            "its std": 0.35,
            "gamma": 0.1,
            "weight": 50,
            "horizon": 1,
        },
    ),
    "control": (
        _wells,
        {"mean": 0.3, "std": 1, "a well": 4, "a well's weight": 1.4, "the wells' std": 0.7, "gamma": 0.5, "horizon": 1},
    ),
    "bridge": (_bridge, {"mean": -1, "std": 1, "target's mean": 2, "target's std": 1.2, "gamma": 1, "horizon": 1}),
    "systemic-risk": (_risk, protocol.RISK_BASE | {"std": 1, "horizon": 1}),
}


def least_cost(task: Any) -> float:
    """Of a bridge or of systemic risk, on a line."""
    mean, std, gamma, horizon = (
        np.asarray(each, float).item() for each in (task.initial.mean, task.initial.std, task.gamma, task.horizon)
    )
    if isinstance(task, nf.SystemicRisk):
        a, q, epsilon, c = map(float, (task.a, task.q, task.epsilon, task.c))
        value = gaussian.solve_ode(
            lambda t, v: [v[0] ** 2 + 2 * (a + q) * v[0] - epsilon + q**2, -v[0]], (horizon, 0), [c, 0]
        )(0)
        return float(value[0] * std**2 / 2 + value[1] * gamma)
    end, width = (np.asarray(each, float).item() for each in (task.target.moments().mean, task.target.moments().std))
    cross = np.hypot(std * width, gamma * horizon) - gamma * horizon
    moving = ((end - mean) ** 2 + std**2 + width**2 - 2 * cross) / (2 * horizon)
    return moving - gamma * (1 + np.log(cross / std**2))


def readings_of_wells(task: Any) -> np.ndarray:
    """On a line, by Hopf and Cole's transform on a grid."""
    x, gamma = np.linspace(-14, 14, 1401), float(task.gamma)
    heat = scipy.stats.norm.pdf(x[:, None], x, np.sqrt(gamma * float(task.horizon))) * (x[1] - x[0])
    half_way = heat @ np.exp(np.asarray(task.wells.log_density(x), float) / (4 * gamma))
    at_start, start = heat @ half_way, scipy.special.softmax(np.asarray(task.initial.log_density(x), float))
    masses = half_way * (heat @ (start / at_start))
    return np.array([-2 * gamma * start @ np.log(at_start), masses @ x, readings.fraction_above(x, masses, 0)])


def _by_name(found: Any) -> dict[str, Any]:
    return {f"weighted paths: {part}": found[rows] for part, rows in readings.PARTS.items()}


def measure(name: str, tasks: int = TASKS) -> list[dict[str, Any]]:
    """The relative error of each derivative. The reference's are central differences."""
    build, middles = FAMILIES[name]
    x, rows = np.linspace(-1.5, 1.5, 16)[:, None], []

    def outcomes(numbers: Numbers, key: Any) -> dict[str, jax.Array]:
        solution = nf.pretrained(name)(build(numbers))
        found = {"`cost`": solution.cost(key, 2**14).total}
        if name in WEIGHED:
            found |= _by_name(readings.of_paths(solution, key, 0.0, numbers["horizon"])[0])
        return found if name == "planning" else found | {"`transport`": solution.transport(x, TIME)}

    def truths(numbers: Numbers) -> dict[str, Any]:
        if name == "planning":
            found = readings.of_grid(nf.reference.grid_optimum(build(numbers), **GRID), 0.0)
            return {"`cost`": found[0]} | _by_name(found)
        moved = {"`transport`": nf.reference.trajectories(task := build(numbers), x, [TIME]).positions[0]}
        if name == "control":
            return moved | {"`cost`": (found := readings_of_wells(task))[0]} | _by_name(found)
        return moved | {"`cost`": least_cost(task)}

    slopes = jax.jit(jax.jacfwd(outcomes))
    for index in range(tasks):
        random = protocol.generator("gradients", name, index)
        numbers = {number: middle * 1.25 ** random.uniform(-1, 1) for number, middle in middles.items()}
        ours = slopes(numbers, jax.random.key(index))
        for number, value in numbers.items():
            lower, upper = (truths(numbers | {number: value * (1 + sign * STEP)}) for sign in (-1, 1))
            for member in ours:
                true = (upper[member] - lower[member]) / (2 * STEP * value)
                error = readings.relative_error(ours[member][number], true)
                rows.append({"operator": name, "task": index, "member": member, "number": number, "error": error})
    return rows


def main() -> None:
    rows = [row for found in in_parallel(measure, [(name,) for name in FAMILIES]) for row in found]
    record("gradients", rows)
    lines = []
    for name, member in dict.fromkeys((row["operator"], row["member"]) for row in rows):
        own = [row for row in rows if (row["operator"], row["member"]) == (name, member)]
        medians = {key: np.median([row["error"] for row in own if row["number"] == key]) for key in FAMILIES[name][1]}
        worst = max(medians, key=medians.__getitem__)
        figures = (f"{value:.1%}" for value in np.quantile([row["error"] for row in own], [0.5, 0.9]))
        lines.append([f"`{name}`", member, *figures, f"{worst}, {medians[worst]:.1%}"])
    publish(
        "results",
        "gradients",
        table(["operator", "of", "median", "90th percentile", "the worst number, and its median"], lines),
    )


if __name__ == "__main__":
    main()
