"""A learnt control variate for tasks that end in several wells.

By Itô's formula, any smooth `phi(x, t)` that ends as the terminal cost can replace that cost by

    phi(X_0, 0) + integral of (d/dt + control . grad + gamma laplacian) phi

without changing the mean. So `phi` cannot move the optimum, only the noise, which vanishes when `phi` is the cost to
go. Here it is a sum of copies of the terminal cost, whose sizes and widths are learnt by minimising that noise.
"""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times, safe_log
from nfist_jax.flow.base import Flow
from nfist_jax.flow.curves import chebyshev
from nfist_jax.measures.draws import balanced_draws, stratified_times
from nfist_jax.problems.control import Control

# The copies start out widening at unlike rates, so that they learn unlike things.
WIDENING = (0.3, 0.6, 0.1)
TIME_TERMS = 6
GAMMA_TERMS = 4
# Small, so that the critic's gradient never decides how the flow's is clipped. Adam's step does not depend on it.
FIT_WEIGHT = 1e-3

Critic = Float[Array, "terms outputs"]
Columns = Float[Array, "m d n"]


def blank_critic() -> Critic:
    return jnp.zeros((TIME_TERMS * GAMMA_TERMS, 2 * len(WIDENING)))


def _copies(critic: Critic, task: Control, phases: Times) -> tuple[Float[Array, "m copies"], Float[Array, "m copies"]]:
    """The size and the precision of each copy. At phase 1 they add up to the terminal cost."""
    variance = jnp.asarray(task.potential().std) ** 2
    lapse = jnp.log1p(16 * (1 - phases) * task.horizon / variance)
    in_time = lapse[:, None] / 4 * chebyshev(2 * jnp.tanh(lapse / 4) - 1, TIME_TERMS)
    in_gamma = chebyshev((task.gamma - 0.5) / (task.gamma + 0.5), GAMMA_TERMS)
    sizes, sharpening = jnp.split((in_time[..., None] * in_gamma).reshape(len(phases), -1) @ critic, 2, axis=1)
    first = jnp.arange(len(WIDENING)) == 0
    return first / 2 + sizes, jnp.exp(2 * sharpening - lapse[:, None] * jnp.array(WIDENING)) / variance


def _guess(critic: Critic, task: Control, y: Columns, phases: Times) -> tuple[Array, Columns, Array]:
    """`phi`, its gradient, and its drift without control: `(d/dt + gamma laplacian) phi`."""
    potential = task.potential()
    centre = potential.normalised_weights() @ potential.means
    wells, y = potential.means - centre, y - centre[:, None]
    (sizes, precisions), (size_rates, precision_rates) = jax.jvp(
        lambda phases: _copies(critic, task, phases), (phases,), (jnp.ones_like(phases) / task.horizon,)
    )
    squares, lengths = jnp.sum(y**2, axis=1, keepdims=True), jnp.sum(wells**2, axis=1)[:, None]
    nearness = (wells @ y - (lengths + squares) / 2)[:, None]
    logits = precisions[..., None, None] * nearness + safe_log(potential.weights)[:, None]
    levels = jax.nn.logsumexp(logits, axis=2)
    shares = jnp.exp(logits - levels[:, :, None])
    aims = wells.T @ shares
    scatter = jnp.sum(shares * lengths, axis=2) - jnp.sum(aims**2, axis=2)

    def total(weights: Float[Array, "m copies"], values: Array) -> Array:
        return jnp.einsum("mc,mc...->m...", weights, values)

    rate = -total(size_rates, levels) - total(sizes * precision_rates, jnp.sum(shares * nearness, axis=2))
    laplacian = total(sizes * precisions, y.shape[1] - precisions[..., None] * scatter)
    return -total(sizes, levels), total(sizes * precisions, y[:, None] - aims), rate + task.gamma * laplacian


def quiet_cost(critic: Critic, task: Control, flow: Flow, key: PRNGKeyArray, particles: int, nodes: int) -> Scalar:
    """An unbiased estimate of the cost and of its gradient in the flow. Its gradient in `critic` lowers the noise."""
    draw_key, time_key = jax.random.split(key)
    x = balanced_draws(task.initial, draw_key, particles)
    # Times crowd towards the end, where `phi` has sharp creases between the wells.
    roots = stratified_times(time_key, nodes)
    phases, weights = 1 - roots**2, 2 * roots / nodes * task.horizon
    sweep = flow.particle_paths(task.initial, x, phases)
    y, control = sweep.positions.mT, (sweep.velocities / task.horizon + task.gamma * sweep.scores).mT

    def running(critic: Critic, y: Columns, control: Columns) -> tuple[Array, Array]:
        _, gradient, drift = _guess(critic, task, y, phases)
        return jnp.sum(control * (control / 2 + gradient), axis=1) + drift, jnp.sum((control + gradient) ** 2, axis=1)

    start = _guess(stop_gradient(critic), task, x.T[None], jnp.zeros(1))[0]
    cost = jnp.mean(start) + weights @ jnp.mean(running(stop_gradient(critic), y, control)[0], axis=1)
    rates, misses = running(critic, *stop_gradient((y, control)))
    noise = FIT_WEIGHT * jnp.sqrt(weights @ (jnp.var(rates, axis=1) + jnp.mean(misses, axis=1) / 2) + 1e-8)
    return cost + noise - stop_gradient(noise)
