"""One pass against other ways to solve a task: `python -m benchmarks.peers`.

A peer is given its cheapest setting that is as accurate as the one pass, or its dearest if none is.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol, sinkhorn, timing
from experiments.planning import cost_of
from experiments.report import publish, short, table
from experiments.rows import judge
from experiments.timing import Call, median_seconds, standard_load
from nfist_jax import solver
from nfist_jax.reference import choice, wells

# On one core, as `python -m experiments.recipes` reports it.
TRAINING_MINUTES = {"control": 10.7, "bridge": 1.4, "planning": 7.0}


def _row(
    name: str,
    peer: str,
    task: Any,
    error: Callable[[Any], float],
    ours: float,
    settings: Iterable[tuple[str, Callable[[], Any]]],
) -> list[str]:
    for label, call in settings:  # noqa: B007
        theirs = error(call())
        if theirs <= ours:
            break
    own_time, peer_time = median_seconds(
        [Call(timing.rollout, nf.pretrained(task._name), *standard_load(task)), call], rounds=3
    )
    repaid = f"{60 * TRAINING_MINUTES[task._name] / (peer_time - own_time):,.0f}" if peer_time > own_time else "never"
    row = [
        name,
        f"{peer}, {label}",
        short(ours, theirs),
        f"{1e3 * own_time:.1f} / {1e3 * peer_time:,.0f}",
        f"{peer_time / own_time:,.0f}",
        repaid,
    ]
    print(*row, flush=True)
    return row


def against_sinkhorn(points: int) -> list[str]:
    """The error is the control's, against that of the bridge between the laws behind the clouds."""
    random = protocol.generator("sinkhorn")
    truth = protocol.bridge(random, 2, 1.0)
    start, end = (jax.device_put(protocol.draw(random, law, points)) for law in (truth.initial, truth.target))
    task, times, x = (
        nf.Bridge(nf.Cloud(start), nf.Cloud(end), 1.0),
        (np.arange(16) + 0.5) / 16,
        protocol.draw(random, truth.initial),
    )
    now, before, after = (nf.reference.trajectories(truth, x, times + shift) for shift in (0, -1e-4, 1e-4))
    wanted = (after.positions - before.positions) / 2e-4 + now.scores

    def error(control: Callable[[Any, float], Any]) -> float:
        found = np.array([control(y, t) for y, t in zip(now.positions, times, strict=True)])
        return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))

    def peer_error(potential: Any) -> float:
        return error(functools.partial(sinkhorn.control_from, potential, end, 1.0))

    call = Call(lambda start, end: sinkhorn.end_potential(start, end, 1.0), start, end, options={})
    return _row(
        f"bridge, clouds of {points:,}",
        "ott-jax's Sinkhorn",
        task,
        peer_error,
        error(nf.solve(task).control),
        [("its defaults", call)],
    )


def _from_scratch(task: Any, counts: Iterable[int]) -> list[tuple[str, Callable[[], Any]]]:
    def optimised(steps: int) -> nf.Solution:
        return nf.solve(task)._replace(_flow=solver._from_scratch(task, None, steps, jax.random.key(0), False).flow)

    return [(f"{steps:,} steps", functools.partial(optimised, steps)) for steps in counts]


def against_trajectories(name: str, task: Any, counts: list[int]) -> list[list[str]]:
    """The error is the score's."""
    x = protocol.draw(protocol.generator("peers"), task.initial)

    def error(answer: Any) -> float:
        return judge(task, x, {"": answer})[""][1]

    def on_grid(points: int) -> Any:
        return wells.follow_factors(
            wells.GridFactors(choice.wells_task(task), points), x, protocol.TIMES, None, tolerance=1e-3
        )

    ours = error(nf.solve(task))
    rows = [_row(name, "from scratch", task, error, ours, _from_scratch(task, counts))]
    grids = [(f"{points}² points", functools.partial(on_grid, points)) for points in (31, 45, 63, 91, 127)]
    return rows if task._is_quadratic() else [*rows, _row(name, "Hopf–Cole grid", task, error, ours, grids)]


def against_planning(task: Any) -> list[list[str]]:
    """The error is the gap to the cost on the reference grid."""
    best = nf.reference.grid_optimum(task).cost

    def error(answer: Any) -> float:
        return abs((cost_of(answer) if isinstance(answer, nf.Solution) else answer.cost) / best - 1)

    def grid(spacing: float, steps: int, tolerance: float) -> tuple[str, Callable[[], Any]]:
        call = functools.partial(nf.reference.grid_optimum, task, spacing=spacing, steps=steps, tolerance=tolerance)
        return f"spacing {spacing}, {steps} steps", call

    ours = error(nf.solve(task))
    return [
        _row("planning", "from scratch", task, error, ours, _from_scratch(task, [125, 250, 500, 1000, 2000])),
        _row(
            "planning",
            "Feynman–Kac grid",
            task,
            error,
            ours,
            [grid(0.15, 12, 1e-3), grid(0.1, 25, 1e-3), grid(0.07, 50, 1e-4)],
        ),
        _row("planning", "the reference grid", task, error, ours, [grid(0.05, 100, 1e-5)]),
    ]


def main() -> None:
    random = protocol.generator("peers")
    rows = [against_sinkhorn(points) for points in (1000, 10_000)]
    rows += against_trajectories("bridge, d = 2", protocol.bridge(random, 2, 1.0), [100, 200, 400, 800, 1600])
    rows += against_trajectories("3 wells, d = 2", protocol.multi_well(random, 2), [500, 1000, 2000])
    rows += against_planning(protocol.planning(random, 0.0))
    header = [
        "task",
        "peer",
        "error: ours / the peer's",
        "ms: ours / the peer's",
        "speed-up",
        "tasks to repay training",
    ]
    publish("performance", "peers", f"{table(header, rows)}\n\n{timing.hardware()}")


if __name__ == "__main__":
    main()
