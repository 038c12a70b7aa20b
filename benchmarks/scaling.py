"""Time, memory and accuracy against dimension, for three wells: `python -m benchmarks.scaling`."""

from collections.abc import Callable, Sequence
from typing import Any

import cyclopts
import jax
import numpy as np
from matplotlib.figure import Figure

import nfist_jax as nf
from benchmarks.inference import paper_operator
from experiments import protocol, timing
from experiments.report import IMAGES, publish, short, table, verdict
from experiments.timing import Call, median_seconds, standard_load
from nfist_jax.base.limits import memory_limit
from nfist_jax.reference import Trajectories

Measured = dict[int, tuple[float, float, int]]
LINEAR_FROM = 4096


def three_wells(dim: int, index: int = 0) -> nf.Control:
    return nf.Control(
        protocol.standard(dim), protocol.on_sphere(protocol.generator("scaling", dim, index), 3, dim), 0.5
    )


def _measure(
    operator_for: Callable[[nf.Control], nf.Operator], dims: Sequence[int], times: int = 32, **options: Any
) -> Measured:
    """Seconds, gigabytes and weights, for the dimensions that fit in memory. They are timed in turns."""
    calls = {}
    for dim in dims:
        task, x, moments = standard_load(three_wells(dim))
        call = Call(timing.transport_and_score, operator_for(task), task, x, moments[:: 32 // times], **options)
        if sum(call.gigabytes()) > 0.7 * memory_limit() / 1e9:
            break
        calls[dim] = call
    return {
        dim: (seconds, sum(call.gigabytes()), sum(leaf.size for leaf in jax.tree.leaves(call.arguments[0])))
        for (dim, call), seconds in zip(calls.items(), median_seconds([*calls.values()], rounds=5), strict=True)
    }


def _shipped(_: nf.Control) -> nf.Operator:
    return nf.pretrained("control")


def _errors(dim: int) -> np.ndarray:
    """Trajectory and score errors: in all, and inside the span of the wells."""
    found, times = [], protocol.TIMES
    for index in range(8 if dim < 10_000 else 2):
        task, random = three_wells(dim, index), protocol.generator("scaling particles", dim, index)
        span, x = np.linalg.qr(np.asarray(task.wells, float).T)[0], protocol.draw(random, task.initial)
        solution, parts = nf.solve(task, refine=0), []
        # In parts, since the float64 reference for all particles at once would fill the memory.
        for some in np.array_split(x, 1 + dim // 16_000):
            rollout = jax.device_get(solution.rollout(some, times))
            truth = nf.reference.trajectories(task, some, times, at=rollout.positions)
            inside = (Trajectories(each.positions @ span, each.scores @ span) for each in (rollout, truth))
            parts.append([*nf.reference.errors(rollout, truth)[:2], *nf.reference.errors(*inside)[:2]])
        found.append(np.mean(parts, axis=0))
    return np.mean(found, axis=0)


def _draw(curves: dict[str, Measured]) -> None:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    for index, (axes, label) in enumerate(
        zip(figure.subplots(1, 3), ("seconds", "memory, GB", "weights"), strict=True)
    ):
        for name, curve in curves.items():
            axes.loglog(list(curve), [each[index] for each in curve.values()], "o-", markersize=3, label=name)
        axes.set(xlabel="dimension", ylabel=label)
        axes.grid(alpha=0.3)
    figure.axes[-1].legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.15))
    nf.plot.save(figure, IMAGES / "scaling.png")


def main(*, paper_up_to: int = 2**18) -> None:
    """Measure both architectures from d = 2 to 262,144, each as far as memory allows.

    Args:
        paper_up_to: Stop the paper's architecture at this dimension.
    """
    dims = [2**power for power in range(1, 19)]
    ours, largest = _measure(_shipped, dims), _measure(_shipped, [2**20], times=8)
    paper = _measure(paper_operator, [dim for dim in dims if dim <= paper_up_to], options={})
    _draw({"default": ours, "the paper's architecture": paper})

    def cells(found: tuple[float, float, int] | None) -> list[str]:
        return (
            [f"{found[0]:.2g}" if found[0] < 10 else f"{found[0]:.0f}", f"{found[1]:.2g}", f"{found[2]:,}"]
            if found
            else [""] * 3
        )

    rows = [[f"{dim:,}", *cells(ours[dim]), *cells(paper.get(dim))] for dim in ours]
    rows.append([f"{2**20:,}, 8 times", *cells(largest.get(2**20)), *cells(None)])
    large = [dim for dim in ours if dim >= LINEAR_FROM]
    slope = np.polyfit(np.log(large), np.log([ours[dim][0] for dim in large]), 1)[0]
    note = f"The default's log-log slope from d = {LINEAR_FROM:,} is {slope:.2f} (target 1.1: {verdict(slope <= 1.1)})."
    picture = "![Time, memory and weights against dimension](images/scaling.png)"
    header = ["d", "seconds", "GB", "weights", "the paper's network: seconds", "GB", "weights"]
    publish("performance", "scaling", f"{picture}\n\n{table(header, rows)}\n\n{note} {timing.hardware()}")

    errors = {dim: _errors(dim) for dim in (5, 1024, 65_536)}
    rows = [
        [f"{dim:,}", short(*each[:2]), short(*each[2:]), verdict(np.all(each <= 2 * errors[5])) if dim > 5 else ""]
        for dim, each in errors.items()
    ]
    publish(
        "performance",
        "scaling errors",
        table(["d", "trajectory / score", "inside the span", "target: twice d = 5"], rows),
    )


if __name__ == "__main__":
    cyclopts.run(main)
