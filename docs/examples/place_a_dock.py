"""Where should a dock go? Gradient descent on the robots' optimal cost, plus a rent that grows from the loading bay."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf

FLOOR = nf.read_task(Path(__file__).parent / "warehouse" / "task.toml")
BAY, RENT, KEY = jnp.array([35.0, 2.0]), 0.02, jax.random.key(0)


def task(dock):
    end = nf.Gaussian(dock, std=0.6)
    return nf.Planning(FLOOR.initial, end, FLOOR.obstacles, 0.01, horizon=60, clearance=0.3, entropy_weight=0)


def bill(dock, near):
    solution = nf.solve(task(dock), near=near)
    return solution.cost(KEY).total + RENT * jnp.sum((dock - BAY) ** 2), solution


def main(picture="place_a_dock.png", steps=25):
    docks, bills = [jnp.array([33.0, 14.0])], []
    solution, descend = nf.solve(task(docks[0])), jax.jit(jax.value_and_grad(bill, has_aux=True))
    for _ in range(steps):
        (value, solution), gradient = descend(docks[-1], solution)
        if not solution.converged:  # The route no longer fits, so search afresh.
            solution = nf.solve(task(docks[-1]))
        bills.append(float(value))
        docks.append(docks[-1] - gradient * jnp.minimum(5, 0.6 / jnp.linalg.norm(gradient)))
    print(f"The dock moved from {docks[0]} to {docks[-1]}, and the bill fell from {bills[0]:.2f} to {bills[-1]:.2f}")

    figure = nf.plot.gallery(
        [nf.solve(task(docks[-1]))], titles=[f"The bill falls from {bills[0]:.1f} to {bills[-1]:.1f}"], paths=80
    )
    figure.set_size_inches(9, 5.4)
    axes = figure.axes[0]
    axes.plot(*np.transpose(docks), "o-", color="tab:orange", markersize=3, label="the dock, step by step")
    axes.plot(*BAY, "s", color="tab:blue", label="loading bay")
    axes.set(xlabel="metres", ylabel="metres")
    figure.legends.clear()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    nf.plot.save(figure, picture)
    return bills


if __name__ == "__main__":
    main()
