"""The warehouse's robots as carts, which start and stop at rest, beside the plan for robots that turn on the spot."""

from pathlib import Path

import jax
import numpy as np

import nfist_jax as nf

# How exactly a cart is at rest, in metres a second.
CREEP = 0.03


def as_carts(task):
    """Each state gains a velocity. The noise is now a jolt to that, in m^2 / s^3."""
    positions, docks = np.asarray(task.initial.points), task.target
    start = nf.Cloud(np.hstack([positions, CREEP * np.random.default_rng(0).normal(size=positions.shape)]))
    stds = np.tile([float(docks.std)] * 2 + [CREEP] * 2, (len(docks.weights), 1))
    end = nf.Mixture(docks.weights, np.pad(docks.means, [(0, 0), (0, 2)]), std=stds)
    options = {"horizon": task.horizon, "clearance": task.clearance, "entropy_weight": 0}
    return nf.Planning(start, end, task.obstacles, 0.0005, **options, order=2)


def main(picture="carts.png"):
    robots = nf.read_task(Path(__file__).parent / "warehouse" / "task.toml")
    carts = as_carts(robots)
    # In aisles this tight, the carts' plan is about 8% above the optimum.
    solutions = nf.solve(robots), nf.solve(carts, tolerance=0.1)
    print(solutions[1].report())
    paths = solutions[1].sample_paths(jax.random.key(0), carts.initial.points)
    speeds = np.linalg.norm(paths.positions[..., 2:], axis=-1).mean(axis=1)
    print(f"Their mean speed rises to {speeds.max():.2f} m/s, and ends at {speeds[-1]:.2f} m/s.")

    titles = ["Robots that choose their velocity", "Carts that choose their acceleration"]
    figure = nf.plot.gallery(solutions, titles=titles, paths=60)
    figure.set_size_inches(14, 4.6)
    nf.plot.save(figure, picture)
    return speeds


if __name__ == "__main__":
    main()
