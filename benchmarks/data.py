"""How solving grows with the data and the map: `python -m benchmarks.data`. Each call is timed once it is compiled."""

import functools
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import nfist_jax as nf
from experiments import protocol, scenes, timing
from experiments.report import publish, table, timed_solve


def _clouds(count: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    random = protocol.generator("data", count, dim)
    start, noise = random.normal(size=(2, count, dim)).astype(np.float32)
    return start, random.choice(protocol.on_sphere(random, 4, dim), count).astype(np.float32) + 0.6 * noise


def _bridge(start: np.ndarray, end: np.ndarray) -> Any:
    return nf.solve(nf.Bridge(nf.Cloud(start), nf.Cloud(end), 0.5))


def _floor(side: int) -> Any:
    """One floor of 32 metres, with two walls, at a finer and finer grain."""
    blocked = np.zeros((32, 32), bool)
    blocked[:22, 10] = blocked[10:, 21] = True
    grid = nf.Occupancy(np.kron(blocked, np.ones((side // 32,) * 2, bool)), cell=32 / side)
    return timed_solve(nf.Planning(nf.Gaussian([4, 16], std=0.5), nf.Gaussian([28, 16], std=0.5), [grid], 0.5))[0]


def _slalom(walls: int) -> Any:
    """A corridor with walls from either side in turn, at the same speed whatever its length."""
    blocked = np.zeros((12, 8 * walls + 8), bool)
    blocked[:7, 8:-1:16] = blocked[5:, 16:-1:16] = True
    ends = nf.Gaussian([3, 6], std=0.4), nf.Gaussian([8 * walls + 5, 6], std=0.4)
    return timed_solve(nf.Planning(*ends, [nf.Occupancy(blocked)], 0.05, horizon=walls, entropy_weight=0))[0]


def _row(name: str, call: Callable[[], Any]) -> list[str]:
    tracemalloc.start()
    jax.block_until_ready(call())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [name, f"{timing.seconds(call):.1f}", f"{peak / 1e6:,.0f}"]


def main() -> None:
    sizes = [(20_000, 2), (100_000, 2), (1_000_000, 2), (8000, 10), (8000, 100)]
    rows = [
        _row(f"two clouds of {count:,} points, d = {dim}", functools.partial(_bridge, *_clouds(count, dim)))
        for count, dim in sizes
    ]
    rows += [_row(f"a map of {side:,} × {side:,} cells", functools.partial(_floor, side)) for side in (256, 2048)]
    for walls in (6, 60):
        nodes = len(_slalom(walls)._flow.time_knots)
        rows.append(_row(f"a slalom past {walls} walls, with {nodes} time nodes", functools.partial(_slalom, walls)))
    cup = scenes.cup()
    rows.append(_row("the cup scene", lambda: timed_solve(cup.task())[0]))
    grid = functools.partial(nf.reference.grid_optimum, cup.task(), potential=jax.vmap(cup.potential))
    rows.append(["the same by the reference grid", f"{timing.seconds(grid):.1f}", ""])
    publish(
        "performance", "data", f"{table(['`solve`', 'seconds', 'peak host memory, MB'], rows)}\n\n{timing.hardware()}"
    )


if __name__ == "__main__":
    main()
