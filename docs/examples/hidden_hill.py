"""Find a hill that nobody has seen, from three snapshots of a crowd that avoids it."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import nfist_jax as nf

# The hill's place on both axes, its width and its height.
TRUTH, GUESS = np.array([0.8, 0.6, 0.7, 15.0]), np.array([0.3, 0.2, 0.5, 8.0])
TIMES, AGENTS, EDGES = np.array([0.45, 0.6, 0.75]), 5000, np.linspace(-3.5, 3.5, 11)


def hill(x, numbers):
    return numbers[3] * jnp.exp(-jnp.sum((x - numbers[:2]) ** 2) / (2 * numbers[2] ** 2))


def running_cost(x, control, t, population, numbers):
    return control @ control / 2 + hill(x, numbers)


def task(numbers):
    start, end = nf.Gaussian([-3.0, 0.0], std=0.6), nf.Gaussian([3.0, 0.0], std=0.6)
    return nf.Problem(start, 0.6, target=end, running_cost=running_cost, params=numbers)


def observed():
    """Other agents at each time, drawn from a grid's optimum."""
    potential, random = jax.vmap(lambda x: hill(x, TRUTH)), np.random.default_rng(0)
    grid = nf.reference.grid_optimum(task(TRUTH), potential=potential, spacing=0.1, steps=40)
    nodes = np.stack(np.meshgrid(grid.x, grid.y, indexing="ij"), axis=-1).reshape(-1, 2)
    laws = [grid.density[round(40 * t)].ravel() for t in TIMES]
    points = np.array([random.choice(nodes, AGENTS, p=law / law.sum()) for law in laws])
    return points + random.uniform(-0.05, 0.05, points.shape)


def histograms(points, weights):
    return jax.vmap(lambda each: jnp.histogramdd(each, [EDGES, EDGES], weights=weights)[0])(points)


def numbers_of(unknowns):
    return jnp.append(unknowns[:2], jnp.exp(unknowns[2:]))


def recovered(snapshots, steps):
    seen, first = histograms(snapshots, np.full(AGENTS, 1 / AGENTS)), nf.solve(task(GUESS))
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps), b1=0.7, b2=0.8)

    def misfit(unknowns, near, key):
        solution = nf.solve(task(numbers_of(unknowns)), near=near, refine=8)
        paths = solution.weighted_paths(key, TIMES, 4096)
        ours = histograms(paths.positions, paths.weights)
        return jnp.sum((ours - seen) ** 2 / (seen + 0.002)), (solution, paths.reliable)

    def step(state, key):
        unknowns, near, memory = state
        gradient, (solution, reliable) = jax.grad(misfit, has_aux=True)(unknowns, near, key)
        update, memory = optimiser.update(gradient, memory)
        return (unknowns + update, solution, memory), (numbers_of(unknowns + update), reliable)

    unknowns = jnp.append(GUESS[:2], np.log(GUESS[2:]))
    keys = jax.random.split(jax.random.key(0), steps)
    return jax.jit(lambda state: jax.lax.scan(step, state, keys)[1])((unknowns, first, optimiser.init(unknowns)))


def main(picture="hidden_hill.png", steps=30):
    snapshots = observed()
    history, reliable = jax.device_get(recovered(snapshots, steps))
    print(f"The hill {TRUTH} was recovered as {history[-1].round(2)}. {reliable.sum()} of {steps} steps were reliable.")

    figure, (plan, progress) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for t, points in zip(TIMES, snapshots, strict=True):
        plan.plot(*points[:700].T, ".", markersize=2, alpha=0.6, label=f"t = {t}")
    for name, numbers, style in (("first guess", GUESS, ":"), ("found", history[-1], "-"), ("truth", TRUTH, "--")):
        colour = "tab:red" if name == "truth" else "black"
        plan.add_patch(plt.Circle(numbers[:2], numbers[2], fill=False, color=colour, ls=style, zorder=3, label=name))
    plan.set(aspect="equal", xlabel="x", ylabel="y", title="The snapshots, and the hill at one width")
    plan.legend(markerscale=4, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    progress.plot(np.vstack([GUESS, history]) / TRUTH, label=["x", "y", "width", "height"])
    progress.axhline(1, color="black", linewidth=0.6)
    progress.set(xlabel="step of Adam", ylabel="estimate / truth", title="The hill's four numbers")
    progress.legend(frameon=False)
    nf.plot.save(figure, picture)
    return history[-1] / TRUTH - 1


if __name__ == "__main__":
    main()
