"""A bridge between large clouds, beside ott-jax's solvers at several settings: `python -m benchmarks.couplings`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear

import nfist_jax as nf
from experiments import protocol, timing
from experiments.mixture_bridge import GAMMA, MixtureBridge
from experiments.report import publish, table

POINTS, TASKS, JUDGED = 8000, 3, 1000


def ours(start: Any, end: Any) -> Any:
    """Under noise alone, the control at time 0 is the way to a point's expected end."""
    return start[:JUDGED] + nf.solve(nf.Bridge(nf.Cloud(start), nf.Cloud(end), GAMMA)).control(start[:JUDGED], 0.0)


@functools.partial(jax.jit, static_argnums=(0, 1))
def sinkhorn(count: int, threshold: float, start: Any, end: Any) -> Any:
    """On a subsample. OTT's cost is the squared distance, with no half."""
    geometry = PointCloud(start[:count], end[:count], epsilon=4 * GAMMA)
    potential: Any = linear.solve(geometry, lse_mode=False, threshold=threshold, inner_iterations=2).g
    logits = (potential - PointCloud(start[:JUDGED], end[:count]).cost_matrix) / (4 * GAMMA)
    return jax.nn.softmax(logits, axis=1) @ end[:count]


@functools.partial(jax.jit, static_argnums=0)
def low_rank(rank: int, start: Any, end: Any) -> Any:
    found: Any = linear.solve(PointCloud(start, end, scale_cost="mean"), rank=rank, max_iterations=100)
    return len(start) * (found.q[:JUDGED] / found.g) @ (found.r.T @ end)


WAYS: dict[str, Callable[[Any, Any], Any]] = {
    "`solve`, with its check": ours,
    "Sinkhorn on 1,000 of the points": functools.partial(sinkhorn, 1000, 1e-2),
    "Sinkhorn on 3,000": functools.partial(sinkhorn, 3000, 1e-2),
    "Sinkhorn on all": functools.partial(sinkhorn, POINTS, 1e-2),
    "Low-rank Sinkhorn on all, rank 20": functools.partial(low_rank, 20),
}


def measure(dim: int, index: int, way: Callable[[Any, Any], Any]) -> tuple[float, float]:
    random = protocol.generator("couplings", dim, index)
    bridge = MixtureBridge(protocol.on_sphere(random, 5, dim))
    start, end = (bridge.marginal(random, POINTS, t).astype(np.float32) for t in (0.0, 1.0))
    truth, found = bridge.control(start[:JUDGED], 0.0), np.asarray(way(start, end)) - start[:JUDGED]
    return timing.seconds(lambda: way(start, end)), float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def main() -> None:
    rows = []
    for name, way in WAYS.items():
        found = [np.mean([measure(dim, index, way) for index in range(TASKS)], axis=0) for dim in (2, 16)]
        rows.append([name, *(f"{seconds:.2g} s, {error:.1%}" for seconds, error in found)])
        print(*rows[-1], flush=True)
    text = table(["time and error", "d = 2", "d = 16"], rows)
    publish("performance", "couplings", f"{text}\n\n{timing.hardware()}")


if __name__ == "__main__":
    main()
