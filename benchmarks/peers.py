"""One pass against other ways to solve a task: `python -m benchmarks.peers`.

On each task a peer is given its cheapest setting that is as accurate as the one pass, or its most expensive if none is.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol, timing
from experiments.planning import cost_of
from experiments.report import publish, short, table
from experiments.rows import judge
from experiments.timing import median_seconds, standard_load
from nfist_jax.direct import driver, flow_descent
from nfist_jax.direct.method import Budget, CouplingHints, Hints
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.untrained import untrained_flow
from nfist_jax.reference import choice, wells

TASKS = 3
Settings = Iterable[Callable[[], Any]]


def _compared(task: Any, error: Callable[[Any], float], ours: float, settings: Settings) -> list[float]:
    """Both errors, and the speed-up."""
    for call in settings:
        if (theirs := error(call())) <= ours:
            break
    own_time, peer_time = median_seconds(
        [functools.partial(_rollout, nf.pretrained(task.name), *standard_load(task)), call], rounds=1
    )
    return [ours, theirs, peer_time / own_time]


_rollout = jax.jit(timing.rollout)


def _from_scratch(task: Any, counts: Iterable[int]) -> Settings:
    def optimised(steps: int) -> nf.Solution:
        key, couplings = jax.random.key(0), CouplingHints(untrained_flow, encoder_for(task).time_nodes)
        attempt = flow_descent.coupling_flow(task, Hints(np.zeros(task.initial.dim), key, couplings))
        assert attempt is not None
        return nf.solve(task)._replace(_flow=driver.descend(attempt, Budget(key, steps, False)).flow)

    return [functools.partial(optimised, steps) for steps in counts]


def against_wells(random: np.random.Generator, *, on_grid: bool) -> list[float]:
    """The error is the score's."""
    task = protocol.multi_well(random, 2)
    x = protocol.draw(random, task.initial)

    def error(answer: Any) -> float:
        return judge(task, x, {"": answer})[""][1]

    def grid(points: int) -> Any:
        return wells.flow_from_factors(
            wells.GridFactors(choice.wells_task(task), points), x, protocol.TIMES, None, tolerance=1e-3
        )

    grids = [functools.partial(grid, points) for points in (31, 45, 63, 91, 127)]
    return _compared(task, error, error(nf.solve(task)), grids if on_grid else _from_scratch(task, [1000, 2000]))


def against_planning(random: np.random.Generator) -> list[float]:
    """The error is the gap to the cost on the reference grid."""
    task = protocol.planning(random, 0.0)
    best = nf.reference.grid_optimum(task).cost

    def error(answer: Any) -> float:
        return abs((cost_of(answer) if isinstance(answer, nf.Solution) else answer.cost) / best - 1)

    settings = [(0.15, 12), (0.1, 25), (0.07, 50)]
    grids = [
        functools.partial(nf.reference.grid_optimum, task, spacing=spacing, steps=steps, tolerance=1e-3)
        for spacing, steps in settings
    ]
    return _compared(task, error, error(nf.solve(task)), grids)


PEERS: dict[tuple[str, str], Callable[[np.random.Generator], list[float]]] = {
    ("3 wells", "optimising an untrained flow"): functools.partial(against_wells, on_grid=False),
    ("3 wells", "a Hopf–Cole grid"): functools.partial(against_wells, on_grid=True),
    ("planning", "a Feynman–Kac grid"): against_planning,
}


def main() -> None:
    rows = []
    for names, compare in PEERS.items():
        found = np.array([compare(protocol.generator("peers", names[0], index)) for index in range(TASKS)])
        rows.append([*names, short(*found.mean(0)[:2]), f"{found[:, 2].min():,.0f} to {found[:, 2].max():,.0f}"])
    publish(
        "performance",
        "peers",
        f"{table(['tasks', 'peer', 'mean error: ours / its', 'speed-up'], rows)}\n\n{timing.hardware()}",
    )


if __name__ == "__main__":
    main()
