"""A learnt control variate, the critic, for tasks that end in several wells.

By Itô's formula, any smooth `phi(x, t)` that ends as the terminal cost can replace that cost by

    phi(X_0, 0) + integral of (d/dt + control . grad + gamma laplacian) phi

without changing the mean. So `phi` cannot move the optimum, only the noise, which vanishes when `phi` is the cost to
go. For wells of weights w_k at the positions b_k, it is a sum of copies of the terminal cost,

    phi(x, t) = -sum_c a_c(t) log sum_k w_k exp(-p_c(t) |x - b_k|^2 / 2),

whose amplitudes a_c and precisions p_c are learnt by minimising that noise.
"""

from typing import Final

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Scalar, Times, safe_log
from nfist_jax.flow.base import Flow
from nfist_jax.flow.curves import chebyshev
from nfist_jax.measures.draws import balanced_draws, stratified_times
from nfist_jax.problems.control import Control

# Checkpoints store the critic's weights, whose meaning depends on these three. The copies start out widening at
# different rates, so that they learn different things. The terms are Chebyshev polynomials in time and in gamma.
COPY_WIDENING_RATES: Final = (0.3, 0.6, 0.1)
CRITIC_TIME_TERMS: Final = 6
CRITIC_GAMMA_TERMS: Final = 4
# The weight of the critic's own loss. It is small, so that the critic's gradient never decides how the flow's is
# clipped. Adam's step does not depend on it.
CRITIC_LOSS_WEIGHT = 1e-3

CriticWeights = Float[Array, "terms outputs"]
PerCopy = Float[Array, "times copies"]
PathVectors = Float[Array, "times d n"]


def initial_critic() -> CriticWeights:
    return jnp.zeros((CRITIC_TIME_TERMS * CRITIC_GAMMA_TERMS, 2 * len(COPY_WIDENING_RATES)))


def _amplitudes_and_precisions(critic: CriticWeights, task: Control, phases: Times) -> tuple[PerCopy, PerCopy]:
    """Return `a_c` and `p_c` at each phase. At phase 1 the copies add up to the terminal cost."""
    variance = jnp.asarray(task.potential().std) ** 2
    log_time_left = jnp.log1p(16 * (1 - phases) * task.horizon / variance)
    time_basis = log_time_left[:, None] / 4 * chebyshev(2 * jnp.tanh(log_time_left / 4) - 1, CRITIC_TIME_TERMS)
    gamma_basis = chebyshev((task.gamma - 0.5) / (task.gamma + 0.5), CRITIC_GAMMA_TERMS)
    outputs = (time_basis[..., None] * gamma_basis).reshape(len(phases), -1) @ critic
    amplitude_changes, log_sharpening = jnp.split(outputs, 2, axis=1)
    is_first = jnp.arange(len(COPY_WIDENING_RATES)) == 0
    amplitudes = is_first / 2 + amplitude_changes
    precisions = jnp.exp(2 * log_sharpening - log_time_left[:, None] * jnp.array(COPY_WIDENING_RATES)) / variance
    return amplitudes, precisions


def _cost_to_go(
    critic: CriticWeights, task: Control, y: PathVectors, phases: Times
) -> tuple[Array, PathVectors, Array]:
    """Return `phi` at the points `y`, its gradient, and its drift without control, `(d/dt + gamma laplacian) phi`."""
    potential = task.potential()
    centre = potential.normalised_weights() @ potential.means
    wells, y = potential.means - centre, y - centre[:, None]
    (amplitudes, precisions), (amplitude_rates, precision_rates) = jax.jvp(
        lambda phases: _amplitudes_and_precisions(critic, task, phases),
        (phases,),
        (jnp.ones_like(phases) / task.horizon,),
    )
    point_squares = jnp.sum(y**2, axis=1, keepdims=True)
    well_squares = jnp.sum(wells**2, axis=1)[:, None]
    exponents = (wells @ y - (well_squares + point_squares) / 2)[:, None]  # They are -|y - b_k|^2 / 2.
    logits = precisions[..., None, None] * exponents + safe_log(potential.weights)[:, None]
    log_sums = jax.nn.logsumexp(logits, axis=2)
    responsibilities = jnp.exp(logits - log_sums[:, :, None])
    well_means = wells.T @ responsibilities
    well_variances = jnp.sum(responsibilities * well_squares, axis=2) - jnp.sum(well_means**2, axis=2)

    def sum_copies(weights: PerCopy, values: Array) -> Array:
        return jnp.einsum("mc,mc...->m...", weights, values)

    rate = -sum_copies(amplitude_rates, log_sums)
    rate = rate - sum_copies(amplitudes * precision_rates, jnp.sum(responsibilities * exponents, axis=2))
    laplacian = sum_copies(amplitudes * precisions, y.shape[1] - precisions[..., None] * well_variances)
    value = -sum_copies(amplitudes, log_sums)
    gradient = sum_copies(amplitudes * precisions, y[:, None] - well_means)
    return value, gradient, rate + task.gamma * laplacian


def control_variate_cost(
    critic: CriticWeights, task: Control, flow: Flow, key: PRNGKeyArray, particles: int, nodes: int
) -> Scalar:
    """Estimate the cost and its gradient in the flow, without bias. The gradient in `critic` lowers the noise."""
    draw_key, time_key = jax.random.split(key)
    x = balanced_draws(task.initial, draw_key, particles)
    # Times crowd towards the end, where `phi` has sharp creases between the wells.
    roots = stratified_times(time_key, nodes)
    phases = 1 - roots**2
    time_weights = 2 * roots / nodes * task.horizon
    paths = flow.particle_paths(task.initial, x, phases)
    y = paths.positions.mT
    control = (paths.velocities / task.horizon + task.gamma * paths.scores).mT

    def running_terms(critic: CriticWeights, y: PathVectors, control: PathVectors) -> tuple[Array, Array]:
        """Return the running cost plus the drift of `phi`, and the control's squared distance from `-grad phi`."""
        _, gradient, drift = _cost_to_go(critic, task, y, phases)
        return jnp.sum(control * (control / 2 + gradient), axis=1) + drift, jnp.sum((control + gradient) ** 2, axis=1)

    initial_values = _cost_to_go(stop_gradient(critic), task, x.T[None], jnp.zeros(1))[0]
    cost_rates, _ = running_terms(stop_gradient(critic), y, control)
    cost = jnp.mean(initial_values) + time_weights @ jnp.mean(cost_rates, axis=1)

    cost_rates, control_errors = running_terms(critic, *stop_gradient((y, control)))
    variance = time_weights @ (jnp.var(cost_rates, axis=1) + jnp.mean(control_errors, axis=1) / 2)
    critic_loss = CRITIC_LOSS_WEIGHT * jnp.sqrt(variance + 1e-8)
    return cost + critic_loss - stop_gradient(critic_loss)
