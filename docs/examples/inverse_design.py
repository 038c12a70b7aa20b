"""Recover a task's numbers from observed agents, by gradient descent on the likelihood through a shipped operator."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import nfist_jax as nf


def wells_task(third_well):
    return nf.Control(nf.Gaussian([0.0, 0.0], std=1.0), jnp.array([[4.0, 0.0], [-2.0, 3.5], third_well]), gamma=0.5)


def banks_task(sigma):
    return nf.SystemicRisk(nf.Gaussian(0.0, std=1.0), sigma=sigma)


def recover(name, task_of, truth, guess, steps):
    """The agents are simulated by the reference solution, so the operator does not see its own output."""
    x = task_of(truth).initial.sample(jax.random.key(0), 1000)
    observed = nf.reference.trajectories(task_of(truth), x, [0.8]).positions[0]
    operator, optimiser = nf.pretrained(name), optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def surprise(unknown):
        return -jnp.mean(operator(task_of(unknown)).log_density(observed, 0.8))

    def step(carry, _):
        unknown, state = carry
        update, state = optimiser.update(jax.grad(surprise)(unknown), state)
        return (unknown + update, state), unknown

    history = jax.lax.scan(step, (guess, optimiser.init(guess)), length=steps)[1]
    print(f"{name}: true, guessed and recovered:\n{np.round([truth, guess, history[-1]], 3)}")
    return observed, np.asarray(history)


def main(picture="inverse_design.png", steps=150):
    well, sigma = jnp.array([-2.5, -3.0]), jnp.array(0.9)
    observed, wells = recover("control", wells_task, well, jnp.array([0.5, -3.8]), steps)
    _, sigmas = recover("systemic-risk", banks_task, sigma, jnp.array(0.4), steps)

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.scatter(*observed.T, s=3, color="grey", label="agents at t = 0.8")
    left.plot(*wells.T, ".-", color="tab:orange", label="estimate")
    left.plot(*well, "kx", markersize=10, label="true well")
    left.set(title="An unknown well", xlabel="x", ylabel="y", aspect="equal")
    left.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    right.plot(sigmas, color="tab:orange")
    right.axhline(sigma, color="black", linestyle="--")
    right.set(title="An unknown volatility", xlabel="step", ylabel="sigma")
    nf.plot.save(figure, picture)
    return wells[-1] - well, sigmas[-1] - sigma


if __name__ == "__main__":
    main()
