"""Time, memory and accuracy against dimension, for three wells: `python -m benchmarks.scaling`."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cyclopts
import jax
import numpy as np
from matplotlib.figure import Figure

import nfist_jax as nf
from benchmarks.inference import paper_operator
from experiments import protocol, timing
from experiments.report import IMAGES, publish, record, short, table
from experiments.timing import Call, median_seconds, standard_load
from nfist_jax.base.limits import memory_limit
from nfist_jax.reference import Trajectories

Measured = dict[int, tuple[float, float, int]]
LINEAR_FROM, LINEAR_TO = 4096, 65_536


def three_wells(dim: int, index: int = 0) -> nf.Control:
    return nf.Control(
        protocol.standard(dim), protocol.on_sphere(protocol.generator("scaling", dim, index), 3, dim), 0.5
    )


def _apart(calls: Iterable[Callable[[], Any]]) -> list[float]:
    """Not in turns, since a small call would pay for freeing the results of a large one before it."""
    return [median_seconds([call], rounds=3)[0] for call in calls]


def _measure(operator_for: Callable[[nf.Control], nf.Operator], dims: Sequence[int]) -> Measured:
    """Seconds, gigabytes and weights, for the dimensions that fit in memory."""
    calls = {}
    for dim in dims:
        task, x, moments = standard_load(three_wells(dim))
        call = Call(timing.transport_and_score, operator_for(task), task, x, moments)
        if sum(call.gigabytes()) > 0.7 * memory_limit() / 1e9:
            break
        calls[dim] = call
    return {
        dim: (seconds, sum(call.gigabytes()), sum(leaf.size for leaf in jax.tree.leaves(call.arguments[0])))
        for (dim, call), seconds in zip(calls.items(), _apart(calls.values()), strict=True)
    }


def _shipped(_: nf.Control) -> nf.Operator:
    return nf.pretrained("control")


def _errors(dim: int) -> np.ndarray:
    """Trajectory and score errors: in all, and inside the span of the wells."""
    found, times = [], protocol.TIMES
    for index in range(4):
        task, random = three_wells(dim, index), protocol.generator("scaling particles", dim, index)
        span, x = np.linalg.qr(np.asarray(task.wells, float).T)[0], protocol.draw(random, task.initial)
        rollout = jax.device_get(nf.solve(task, refine=0).rollout(x, times))
        truth = nf.reference.trajectories(task, x, times, at=rollout.positions)
        inside = (Trajectories(each.positions @ span, each.scores @ span) for each in (rollout, truth))
        found.append([*nf.reference.errors(rollout, truth)[:2], *nf.reference.errors(*inside)[:2]])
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


def main(*, paper_up_to: int = 2**12) -> None:
    """Measure both architectures from d = 2 to 262,144, each as far as memory allows.

    Args:
        paper_up_to: Stop the paper's architecture at this dimension.
    """
    dims = [2**power for power in (1, 4, 7, 10, 12, 13, 14, 15, 16, 18)]
    ours = _measure(_shipped, dims)
    paper = _measure(paper_operator, [dim for dim in dims if dim <= paper_up_to and dim != 16])
    _draw({"default": ours, "the paper's architecture": paper})

    curves = {"default": ours, "paper": paper}
    names = ("seconds", "GB", "weights")
    record(
        "scaling",
        [
            {"network": name, "d": dim} | dict(zip(names, found, strict=True))
            for name in curves
            for dim, found in curves[name].items()
        ],
    )
    large = [dim for dim in dims if LINEAR_FROM <= dim <= LINEAR_TO]
    calls = [
        functools.partial(nf.solve(three_wells(dim)).rollout, *standard_load(three_wells(dim))[1:]) for dim in large
    ]
    slope, most = np.polyfit(np.log(large), np.log(_apart(calls)), 1)[0], max(ours)
    note = (
        f"d = {most:,} takes {ours[most][0]:.1f} s and {ours[most][1]:.1f} GB. The plain `rollout`'s log-log slope "
        f"from d = {LINEAR_FROM:,} to {LINEAR_TO:,} is {slope:.2f}. {timing.hardware()}"
    )
    publish("performance", "scaling", f"![Time, memory and weights against dimension](images/scaling.png)\n\n{note}")
    errors = {dim: _errors(dim) for dim in (5, 1024)}
    rows = [[f"{dim:,}", short(*each[:2]), short(*each[2:])] for dim, each in errors.items()]
    publish("performance", "scaling errors", table(["d", "trajectory / score", "inside the span"], rows))


if __name__ == "__main__":
    cyclopts.run(main)
