"""The shipped operators beyond the paper's tables: `python -m experiments.coverage`."""

from collections.abc import Callable

import jax
import numpy as np
from scipy.optimize import minimize

import nfist_jax as nf
from experiments import protocol
from experiments.report import in_parallel, publish, short, table
from experiments.rows import judge
from nfist_jax.reference import wells
from nfist_jax.reference.choice import wells_task

TASKS = 8
Random = np.random.Generator


def _scattered(random: Random, count: int, radius: float = 5.0) -> np.ndarray:
    angles, radii = random.uniform(0, 2 * np.pi, count), radius * np.sqrt(random.uniform(size=count))
    return radii[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=1)


def _three(random: Random, gamma: float = 0.5, std: float = 1.0, shift: float = 0.0) -> nf.Control:
    return nf.Control(
        nf.Gaussian([shift, -shift], std=std), protocol.on_sphere(random, 3, 2) + np.array([shift, -shift]), gamma
    )


def _per_axis(random: Random) -> nf.Bridge:
    start, end = (nf.Gaussian(random.uniform(-4, 4, 7), std=random.uniform(0.5, 1.5, 7)) for _ in range(2))
    return nf.Bridge(start, end, 0.01 * 500 ** random.uniform())


FAMILIES: dict[str, Callable[[Random], nf.Control | nf.Bridge]] = {
    "1-D, `N(0, 1)` to wells at ±4": lambda _: nf.Control(protocol.standard(1), [-4, 4], 0.5),
    "three wells, gamma 0.2": lambda random: _three(random, gamma=0.2),
    "three wells, gamma 1": lambda random: _three(random, gamma=1.0),
    "three wells, initial std 0.5": lambda random: _three(random, std=0.5),
    "three wells, initial std 1.5, centred at (100, -100)": lambda random: _three(random, std=1.5, shift=100.0),
    "three wells within radius 2": lambda random: nf.Control(protocol.standard(2), _scattered(random, 3, 2.0), 0.5),
    "three wells anywhere within radius 5": lambda random: nf.Control(protocol.standard(2), _scattered(random, 3), 0.5),
    "6 wells anywhere within radius 5": lambda random: nf.Control(protocol.standard(2), _scattered(random, 6), 0.5),
    "16 wells anywhere within radius 5": lambda random: nf.Control(protocol.standard(2), _scattered(random, 16), 0.5),
    "one well of std 0.5 to 1, d = 7, gamma 0 to 5": lambda random: nf.Control(
        protocol.random_gaussian(random, 7),
        random.uniform(-9, 9, 7),
        random.uniform(0, 5),
        well_std=random.uniform(0.5, 1),
    ),
    "bridge with a std for each axis, d = 7, gamma 0.01 to 5": _per_axis,
}


def family_row(name: str) -> list[str]:
    errors = []
    for index in range(TASKS):
        random = protocol.generator(name, index)
        task = FAMILIES[name](random)
        errors.append(judge(task, protocol.draw(random, task.initial), {"": nf.pretrained(task.name)(task)})[""])
    mean = np.mean(errors, axis=0)
    return [name, short(mean[2]), short(mean[1]), f"{mean[3]:.0%}"]


def soft_optimum(task: nf.Bridge) -> float:
    """The least of the exact bridge's cost plus the penalty, over Gaussian end laws in one dimension."""
    (m0, a), (m1, b) = (
        (float(end.moments().mean[0]), float(end.moments().axis_std()[0]) ** 2) for end in (task.initial, task.target)
    )
    gamma, weight = float(task.gamma), float(np.asarray(task.kl_weight))

    def cost(end: np.ndarray) -> float:
        mean, variance = end[0], np.exp(end[1])
        cross = np.sqrt(a * variance + gamma**2) - gamma
        bridge = ((mean - m0) ** 2 + a + variance - 2 * cross) / 2 - gamma * (1 + np.log(cross / a))
        return bridge + weight * ((variance + (mean - m1) ** 2) / b - 1 - np.log(variance / b)) / 2

    return float(minimize(cost, np.array([m1, np.log(b)]), method="Nelder-Mead", tol=1e-10).fun)


def soft_row(weight: float) -> list[str]:
    random, gaps = protocol.generator("soft", weight), []
    for _ in range(32):
        task = nf.Bridge(
            protocol.random_gaussian(random, 1), protocol.random_gaussian(random, 1), 1.0, kl_weight=weight
        )
        gaps.append(abs(float(nf.solve(task, refine=0).cost(jax.random.key(0)).total) / soft_optimum(task) - 1))
    return [f"{weight:g}", short(np.mean(gaps)), short(np.max(gaps))]


def reference_row(dim: int) -> list[str]:
    """How far the sampled reference moves when it is given four times the points."""
    random = protocol.generator("reference", dim)
    task = protocol.multi_well(random, dim)
    x, plain = protocol.draw(random, task.initial), wells_task(task)
    usual = wells.flow_from_factors(wells.SampledFactors(plain), x, protocol.TIMES, None)
    finer = wells.flow_from_factors(wells.SampledFactors(plain, 512), x[:25], protocol.TIMES, usual.positions[:, :25])
    return [str(dim), short(*nf.reference.errors(jax.tree.map(lambda leaf: leaf[:, :25], usual), finer)[:2])]


def main() -> None:
    rows = in_parallel(family_row, [(name,) for name in FAMILIES])
    publish("results", "coverage", table(["tasks", "trajectory, by spread", "score", "in range"], rows))
    publish("results", "soft", table(["`kl_weight`", "mean gap", "worst gap"], map(soft_row, (1.0, 10.0))))
    publish("results", "reference", table(["d", "trajectory / score"], in_parallel(reference_row, [(14,), (5,)])))


if __name__ == "__main__":
    main()
