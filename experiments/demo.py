"""`make demo`: solve the example three-well task, check it against the reference, and draw it."""

import jax

import nfist_jax as nf
from experiments.protocol import PARTICLES, TIMES
from experiments.report import ROOT


def main() -> None:
    task = nf.read_task(ROOT / "docs" / "examples" / "three_wells.toml")
    solution, key = nf.solve(task), jax.random.key(0)
    cost, x = solution.cost(key), task.initial.sample(key, PARTICLES)
    rollout = solution.rollout(x, TIMES)
    errors = nf.reference.errors(rollout, nf.reference.trajectories(task, x, TIMES, at=rollout.positions))
    nf.plot.save(nf.plot.overview(solution), ROOT / "out" / "demo.png")
    print(f"Three wells, solved in one pass. Cost: {cost.total:.4f} +- {cost.stderr:.4f}")
    print(f"Error against the Hopf-Cole reference: trajectory {errors.trajectory:.1e}, score {errors.score:.1e}")
    print("Figure: out/demo.png")


if __name__ == "__main__":
    main()
