"""The gap estimate against the truth, on good answers and deliberately poor ones: `python -m experiments.gaps`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

import nfist_jax as nf
from experiments import protocol, single_tasks
from experiments.coverage import soft_optimum
from experiments.gradients import least_cost
from experiments.report import in_parallel, publish, record, table, timed_solve
from nfist_jax.direct.method import Attempt, Method
from nfist_jax.direct.verdict import judge
from nfist_jax.reference import gaussian

Random = np.random.Generator
TASKS = 10
# How far the flow's weights are moved for the poor answers.
DETUNINGS = (0.0, 0.05, 0.15, 0.5)


def detuned(solution: nf.Solution, size: float, seed: int = 0) -> nf.Solution:
    """A feasible answer that is worse: noise is added to the slowest curves of the flow's affine layer."""
    flow: Any = solution._flow
    shape = flow.weights.affine.shape
    noise = size * np.random.default_rng(seed).normal(size=shape) * np.pad([1, 4, 4], (0, shape[-1] - 3))
    noise[:, 0] /= 4 if flow.frame.start_spread.ndim == 1 else 1
    return solution._replace(_flow=flow._replace(weights=flow.weights._replace(affine=flow.weights.affine + noise)))


def _bridge(random: Random) -> tuple[Any, float]:
    task = protocol.bridge(random, 5, 0.1 * 20 ** random.uniform())
    axes = (
        task._replace(
            **{name: end._replace(mean=end._moments().mean[axis, None]) for name, end in task.named_laws().items()}
        )
        for axis in range(5)
    )
    return task, sum(map(least_cost, axes))


def _soft_bridge(random: Random) -> tuple[Any, float]:
    ends = (protocol.random_gaussian(random, 1) for _ in range(2))
    task = nf.Bridge(next(ends), next(ends), 1.0, kl_weight=10 ** random.uniform())
    return task, soft_optimum(task)


def _wells(random: Random) -> tuple[Any, float]:
    """By Hopf and Cole, the cost from a point is `-2 gamma log E exp(-V / (4 gamma))` under free diffusion."""
    task, axis = protocol.multi_well(random, 2), np.linspace(-10, 10, 401)
    points = np.stack(np.meshgrid(axis, axis), axis=-1)
    ending = np.exp(logsumexp(-np.sum((points[..., None, :] - np.asarray(task.wells)) ** 2, axis=-1), axis=-1) / 2)
    heat = np.exp(-((axis[:, None] - axis) ** 2) / 2) * (axis[1] - axis[0]) / np.sqrt(2 * np.pi)
    return task, float(-heat[200] @ np.log(heat @ ending @ heat) @ heat[200])


def _risk(random: Random) -> tuple[Any, float]:
    return (task := protocol.systemic_risk(random, "sigma")), least_cost(task)


def _planning(random: Random) -> tuple[Any, float]:
    task = protocol.planning(random, random.choice([0.0, 0.1]))
    return task, nf.reference.grid_optimum(task, spacing=0.06, steps=70).cost


def _drifting(random: Random) -> tuple[Any, float]:
    task: Any = single_tasks.linear_quadratic(random, 3)[0]
    gain = gaussian.riccati(np.asarray(task.params, float), 0.4 * np.eye(3), np.eye(3), 1.0)
    noise = np.mean([np.trace(gain(t)) for t in (np.arange(200) + 0.5) / 200]) / 2
    return task, float((gain(0).sum() + 0.25 * np.trace(gain(0))) / 2 + noise)


FAMILIES: dict[str, Callable[[Random], tuple[Any, float]]] = {
    "planning": _planning,
    "three wells": _wells,
    "a `Problem` with a drift": _drifting,
    "bridge, d = 5": _bridge,
    "soft bridge": _soft_bridge,
    "systemic risk": _risk,
}


def measure(family: str, seed: int = protocol.TEST_SEED) -> list[dict[str, Any]]:
    """`converged` is the verdict that `solve` would give on the answer, had an optimisation ended there."""
    rows = []
    for index in range(TASKS):
        task, optimum = FAMILIES[family](protocol.generator("gaps", family, index, seed=seed))
        good = timed_solve(task)[0]
        for size in DETUNINGS:
            answer, key = detuned(good, size / (4 if good.steps else 1), index), jax.random.key(index)
            verdict = judge(Attempt(answer._task, answer._flow, Method()), key, None)
            cost = answer.cost(key, 2**16)
            assert verdict.evidence is not None
            scale = float(sum(map(abs, cost.parts.values())))
            rows.append(
                {
                    "family": family,
                    "task": index,
                    "detuning": size,
                    "true gap": (float(cost.total) - optimum) / scale,
                    "estimate": float(verdict.evidence.gap.excess) / scale,
                    "reliable": bool(verdict.evidence.gap.reliable),
                    "converged": verdict.doubt is None,
                }
            )
    return rows


def summary(rows: list[dict[str, Any]]) -> list[list[str]]:
    true, estimate, reliable, converged, detuning = (
        np.array([row[name] for row in rows]) for name in ("true gap", "estimate", "reliable", "converged", "detuning")
    )
    ratios = (estimate / true)[reliable & (true > 1e-3)]
    is_exact = (detuning == 0) & (np.abs(true) < 1e-4)

    def share(flags: np.ndarray) -> str:
        return f"{flags.sum()} of {flags.size}"

    return [
        ["reliable, of the good answers", share(reliable[detuning == 0])],
        ["reliable, of the poor ones", share(reliable[detuning > 0])],
        ["within a factor of 2, where reliable and the true gap is over 0.1%", share(np.abs(np.log2(ratios)) <= 1)],
        ["the lowest and the highest ratio to the truth there", f"{ratios.min():.2f} and {ratios.max():.2f}"],
        [f"the highest reading on the {is_exact.sum()} exact answers", f"{estimate[is_exact].max():.3%}"],
        ["called converged, of those over 10% above the optimum", share(converged[true > 0.1])],
        ["called not converged, of those within 1%", share(~converged[true < 0.01])],
    ]


def main() -> None:
    rows = [row for found in in_parallel(measure, [(family,) for family in FAMILIES]) for row in found]
    record("gaps", rows)
    publish(
        "results",
        "gaps",
        table([f"{len(rows)} answers to {len(rows) // len(DETUNINGS)} tasks", "measured"], summary(rows)),
    )


if __name__ == "__main__":
    main()
