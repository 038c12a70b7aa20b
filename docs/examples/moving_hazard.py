"""A swarm plans anew at each moment, inside one `lax.scan`, while a hazard drifts across its way."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import nfist_jax as nf

GOAL, RADIUS, PLANS = nf.Gaussian([4.0, 0.0], std=0.5), 0.5, 10


def hazard_at(t):
    return jnp.array([0.5, -1.8 + 3 * t])


def running_cost(x, control, t, population, hazard):
    return control @ control / 2 + 400 * jnp.exp(-jnp.sum((x - hazard) ** 2) / (2 * RADIUS**2))


def task(agents, t):
    """The swarm knows only where the hazard is now."""
    now = nf.Gaussian(agents.mean(axis=0), cov=jnp.cov(agents.T))
    return nf.Problem(now, 0.1, target=GOAL, running_cost=running_cost, params=hazard_at(t), horizon=1 - t)


def replan(state, t):
    agents, plan = state
    plan = nf.solve(task(agents, t), near=plan)
    paths = plan.sample_paths(jax.random.key((1000 * t).astype(int)), agents, steps=400)
    agents = paths.positions[jnp.round(400 / (PLANS * (1 - t))).astype(int)]
    return (agents, plan), (agents, plan.converged)


def main(picture="moving_hazard.png"):
    first, times = nf.Gaussian([-4.0, 0.0], std=0.4).sample(jax.random.key(0), 300), jnp.arange(PLANS) / PLANS
    tracks, converged = jax.jit(lambda state: jax.lax.scan(replan, state, times)[1])(
        (first, nf.solve(task(first, 0.0)))
    )
    tracks = np.concatenate([first[None], tracks])
    print(f"{converged.sum()} of {PLANS} plans converged, and the swarm ended at {tracks[-1].mean(axis=0).round(2)}")

    figure = Figure(figsize=(12, 5), layout="constrained")
    for axes, step in zip(figure.subplots(2, 3, sharex=True, sharey=True).flat, (0, 3, 5, 6, 7, PLANS), strict=True):
        axes.add_patch(
            Circle(hazard_at(step / PLANS), 2 * RADIUS, color="grey", alpha=0.5, linewidth=0, label="hazard")
        )
        axes.plot(*tracks[: step + 1].mean(axis=1).T, color="black", linewidth=1, label="the swarm's mean so far")
        axes.scatter(*tracks[step].T, s=6, label="agents")
        axes.plot(*GOAL.mean, "X", color="#c0392b", label="target")
        axes.set(title=f"t = {step / PLANS:g}", aspect="equal", xlim=(-5.5, 6), ylim=(-3, 3))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    nf.plot.save(figure, picture)
    return tracks, converged


if __name__ == "__main__":
    main()
