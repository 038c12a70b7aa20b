"""The gap estimate against the truth, on good answers and deliberately poor ones: `python -m experiments.gaps`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

import nfist_jax as nf
from experiments import own_families, protocol, single_tasks
from experiments.coverage import soft_optimum
from experiments.gradients import least_cost
from experiments.report import in_parallel, publish, record, table, timed_solve
from nfist_jax.direct.method import Attempt
from nfist_jax.direct.stream_descent import with_nodes
from nfist_jax.direct.verdict import judge
from nfist_jax.reference import gaussian
from nfist_jax.streams.splines import node_times

Random = np.random.Generator
TASKS = 10
# How far the flow's weights are moved for the poor answers.
DETUNINGS = (0.0, 0.05, 0.15, 0.5)


def _bowed(streams: Any, size: float, random: Random) -> Any:
    """All the streams sway alike between their ends, by `size` of their stds."""
    (nodes,), (knots,), _ = jax.device_get(streams.blocks[0])
    waves = np.sin(np.pi * node_times(knots)[:, None] * [1, 2, 3]) @ random.normal(size=(3, nodes.shape[-2]))
    sway = nodes[..., 1:] @ waves[:, None, None, :, None] * (np.arange(nodes.shape[-1]) == 0)
    return with_nodes(streams, jax.numpy.asarray(nodes + size * sway))


def detuned(solution: nf.Solution, size: float, seed: int = 0) -> nf.Solution:
    """A feasible answer that is worse: noise is added to the slowest curves of the flow's affine layer."""
    flow: Any = solution._flow
    if solution.method == "streams":
        return solution._replace(_flow=_bowed(flow, 12 * size, np.random.default_rng(seed)))
    shape = flow.weights.affine.shape
    noise = size * np.random.default_rng(seed).normal(size=shape) * np.pad([1, 4, 4], (0, shape[-1] - 3))
    noise[:, 0] /= 4 if flow.interpolant.start_scale.ndim == 1 else 1
    return solution._replace(_flow=flow._replace(weights=flow.weights._replace(affine=flow.weights.affine + noise)))


def _bridge(random: Random) -> tuple[Any, float]:
    task = protocol.bridge(random, 5, 0.1 * 20 ** random.uniform())
    axes = (
        task._replace(
            **{name: end._replace(mean=end.moments().mean[axis, None]) for name, end in task.named_laws().items()}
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
    gain = gaussian.riccati_gain(np.asarray(task.params, float), 0.4 * np.eye(3), np.eye(3), 1.0)
    noise = np.mean([np.trace(gain(t)) for t in (np.arange(200) + 0.5) / 200]) / 2
    return task, float((gain(0).sum() + 0.25 * np.trace(gain(0))) / 2 + noise)


def _hills(random: Random) -> tuple[Any, float]:
    family = own_families.two_hills()
    return family.task(numbers := random.uniform(family.low, family.high)), family.grid(numbers, True).cost


def _sharp_wells(random: Random) -> tuple[Any, float]:
    wells, std, gamma = np.asarray(protocol.multi_well(random, 2).wells), *random.uniform([0.3, 0.1], [0.45, 0.2])
    return nf.Control(protocol.standard(2), wells, gamma, well_std=std), own_families.wells_optimum(wells, std, gamma)


FAMILIES: dict[str, Callable[[Random], tuple[Any, float]]] = {
    "two hills": _hills,
    "sharp wells": _sharp_wells,
    "planning": _planning,
    "three wells": _wells,
    "a `Problem` with a drift": _drifting,
    "bridge, d = 5": _bridge,
    "soft bridge": _soft_bridge,
    "systemic risk": _risk,
}


def measure(family: str) -> list[dict[str, Any]]:
    """`converged` is the verdict that `solve` would give on the answer, had an optimisation ended there."""
    rows = []
    for index in range(TASKS):
        task, optimum = FAMILIES[family](protocol.generator("gap calibration", family, index))
        good = timed_solve(task)[0]
        for size in DETUNINGS:
            answer, key = detuned(good, size / (4 if good.steps else 1), index), jax.random.key(index)
            verdict = judge(Attempt(answer._task, answer._flow), key, None)
            cost = answer.cost(key, 2**16)
            assert verdict.evidence is not None
            scale = float(sum(map(abs, cost.parts.values())))
            rows.append(
                {
                    "family": family,
                    "task": index,
                    "method": good.method,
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

    def fraction(flags: np.ndarray) -> str:
        return f"{flags.sum()} of {flags.size}"

    return [
        ["reliable, of the good answers", fraction(reliable[detuning == 0])],
        ["reliable, of the poor ones", fraction(reliable[detuning > 0])],
        ["within a factor of 2, where reliable and the true gap is over 0.1%", fraction(np.abs(np.log2(ratios)) <= 1)],
        ["the lowest and the highest ratio to the truth there", f"{ratios.min():.2f} and {ratios.max():.2f}"],
        ["the highest reading on an exact answer", f"{estimate[is_exact].max():.3%}" if is_exact.any() else ""],
        ["called converged, of those over 10% above the optimum", fraction(converged[true > 0.1])],
        ["called not converged, of those within 1%", fraction(~converged[true < 0.01])],
    ]


def main() -> None:
    rows = [row for found in in_parallel(measure, [(family,) for family in FAMILIES]) for row in found]
    record("gaps", rows)
    groups = [[row for row in rows if (row["method"] == "streams") == is_streams] for is_streams in (False, True)]
    lines = [[*flows, streams[1]] for flows, streams in zip(*map(summary, groups), strict=True)]
    header = ["", *(f"{len(group)} {name}" for group, name in zip(groups, ("flows", "streams"), strict=True))]
    publish("results", "gaps", table(header, lines))


if __name__ == "__main__":
    main()
