"""One leg's residuals and their Jacobian: a snapshot is simulated to the next one's time, and compared with it.

The SDE with the drift f is stepped by Heun's method, with the noise increment w = sqrt(2 gamma dt) * normal draw:

    X' = X + dt (f(X, t) + f(X + dt f(X, t) + w, t + dt)) / 2 + w

The draws are the same at every call (common random numbers), so the residuals are smooth in the unknowns. Each point's
derivative in the unknowns, its tangent T, follows it through each step (forward sensitivity analysis):

    T' = (dX'/dX) T + dX'/d(unknowns)
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from nfist_jax.base.arrays import Point, Points, Scalar
from nfist_jax.base.compiling import compiled
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import FEW_DRAWS
from nfist_jax.learning.leg_data import LegData
from nfist_jax.learning.residuals import moment_residuals
from nfist_jax.learning.unknowns import UnknownVector, with_unknowns
from nfist_jax.learning.windows import WindowMoments
from nfist_jax.objective.uncontrolled import heun_drifts


class LegPrediction(NamedTuple):
    """How a leg's simulated end compares with its snapshot. On the host, each field has a row for each leg.

    Attributes:
        residuals: The residuals of the moments.
        drift_change: How much the drift's displacement changes within a step, as a fraction of the step's length, on
            the axis where that is largest.
        misfit: The relative entropy in nats, less the sampling noise that the jackknife finds.
        lost_fraction: The fraction of the points that blew up.
    """

    residuals: Any
    drift_change: Any
    misfit: Any
    lost_fraction: Any


def _heun_step(leg: LegData, index: Array, x: Points, unknowns: UnknownVector, draws: Points) -> tuple[Points, Points]:
    """Return the displacements in the step numbered `index`, and how much the drift's part changes within it."""
    task = with_unknowns(leg.task, unknowns)
    dt = leg.task.horizon / leg.step_count
    noise_increments = task._dynamics().noise_increment(dt, draws)
    drift_before, drift_after = heun_drifts(task, x, index * dt, dt, noise_increments)
    return dt * (drift_before + drift_after) / 2 + noise_increments, dt * (drift_after - drift_before)


def _zero_blown_up(displacements: Points, carry: Array) -> tuple[Points, Array, Array]:
    """Return both arrays with zeros for each point that blew up, and whether each point stayed finite."""

    def row_norms(array: Array) -> Array:
        return jnp.sum(jnp.abs(array).reshape(len(array), -1), axis=1)

    is_finite = row_norms(displacements) + row_norms(carry) < 1e30

    def masked(array: Array) -> Array:
        return jnp.where(is_finite.reshape(-1, *[1] * (array.ndim - 1)), array, 0)

    return masked(displacements), masked(carry), is_finite


def _simulate_halves(
    leg: LegData,
    advance: Callable[[Array, Points, Points, Array], tuple[Points, Array]],
    carry_shape: tuple[int, ...],
    observe: Callable[[Points, Array, Array], Any],
) -> Any:
    """Simulate the leg with antithetic noise, and return `observe(ends, weights, carry)` summed over each half.

    Each point carries an array of `carry_shape`, which starts at zero. `advance(index, x, draws, carry)` returns one
    step's displacements and the new carry. A point that blows up, or leaves the region where the drift is defined,
    gets a weight of zero.
    """
    starts_per_half, dim = leg.starts.shape[1:]
    starts_per_batch = starts_per_half if leg.task.is_coupled() else min(FEW_DRAWS // 2, starts_per_half)

    def simulate_batch(batch: tuple[Points, Array, PRNGKeyArray]) -> Any:
        starts, weights, key = batch

        def step(index: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
            displacements, carry = state
            draws = jax.random.normal(jax.random.fold_in(key, index), (starts_per_batch, dim))
            moves, carry = advance(index, starts + displacements, jnp.concatenate([draws, -draws]), carry)
            return displacements + moves, carry

        initial_state = 0 * starts, jnp.zeros((len(starts), *carry_shape))
        displacements, carry, is_finite = _zero_blown_up(*jax.lax.fori_loop(0, leg.step_count, step, initial_state))
        return observe(starts + displacements, is_finite * weights, carry)

    # Each start appears twice in its batch, with half its weight.
    starts = leg.starts.reshape(-1, starts_per_batch, dim)
    weights = leg.weights.reshape(-1, starts_per_batch) / 2
    batches = jnp.tile(starts, (1, 2, 1)), jnp.tile(weights, 2), jax.random.split(leg.key, len(starts))
    batch_results = jax.lax.map(simulate_batch, batches)
    return jax.tree.map(lambda leaf: leaf.reshape(2, -1, *leaf.shape[1:]).sum(axis=1), batch_results)


def _leg_loss(leg: LegData, moments: WindowMoments, observed_moments: WindowMoments) -> Scalar:
    return jnp.sum(moment_residuals(moments, observed_moments, leg.effective_size) ** 2) / 2


@compiled
def predict_leg(leg: LegData, unknowns: UnknownVector) -> LegPrediction:
    """Simulate a leg under the unknowns, and compare its end with the snapshot."""
    dim = leg.starts.shape[-1]

    def advance(index: Array, x: Points, draws: Points, square_sums: Array) -> tuple[Points, Array]:
        moves, drift_changes = _heun_step(leg, index, x, unknowns, draws)
        return moves, square_sums + jnp.stack([drift_changes, moves], axis=1) ** 2

    def observe(ends: Points, weights: Array, square_sums: Array) -> tuple[WindowMoments, Array, Scalar]:
        return leg.observed.windows.features(ends) @ weights, jnp.tensordot(weights, square_sums, 1), weights.sum()

    half_moments, square_sums, surviving_mass = _simulate_halves(leg, advance, (2, dim), observe)
    residuals = moment_residuals(half_moments.mean(axis=0), leg.observed.half_moments.mean(axis=0), leg.effective_size)
    squared_changes, squared_moves = square_sums.sum(0)
    half_sample_loss = jax.vmap(functools.partial(_leg_loss, leg))(half_moments, leg.observed.half_moments).mean()
    drift_change = jnp.sqrt(jnp.max(squared_changes / (squared_moves + 1e-37)))
    # The jackknife: half the points have twice the sampling noise, so twice the loss less the halves' has none.
    misfit = (residuals @ residuals - half_sample_loss) / leg.effective_size
    return LegPrediction(residuals, drift_change, misfit, 1 - surviving_mass.mean())


@compiled
def leg_jacobians(leg: LegData, unknowns: UnknownVector) -> tuple[Float[Array, "2 f p+d"], Float[Array, " p+d"]]:
    """Return the residuals' Jacobian as each half of the starts gives it, and the mean gradient of each half's loss.

    The derivatives are in the unknowns, and then in the log of a factor on each axis's gamma. Those last ones tell
    whether one gamma suits all the axes.
    """
    dim = leg.starts.shape[-1]
    observed_moments = leg.observed.half_moments.mean(axis=0)
    variables = jnp.append(unknowns, jnp.zeros(dim))

    def moves_of(index: Array, x: Points, variables: Array, draws: Points) -> Points:
        return _heun_step(leg, index, x, variables[:-dim], draws * jnp.exp(variables[None, -dim:] / 2))[0]

    def advance_coupled(index: Array, x: Points, draws: Points, tangents: Array) -> tuple[Points, Array]:
        """Differentiate the step of all the points together, in forward mode."""
        moves, step_jvp = jax.linearize(lambda x, variables: moves_of(index, x, variables, draws), x, variables)
        return moves, tangents + jax.vmap(step_jvp, -1, -1)(tangents, jnp.eye(len(variables)))

    def advance_independent(index: Array, x: Points, draws: Points, tangents: Array) -> tuple[Points, Array]:
        """Differentiate each point's step in reverse mode, which for a network is far cheaper."""

        def move_with_aux(x: Point, variables: Array, draw: Point) -> tuple[Point, Point]:
            move = moves_of(index, x[None], variables, draw[None])[0]
            return move, move

        differentiate = jax.vmap(jax.jacrev(move_with_aux, (0, 1), has_aux=True), (0, None, 0))
        (jacobian_in_x, jacobian_in_variables), moves = differentiate(x, variables, draws)
        return moves, tangents + matmul(jacobian_in_x, tangents) + jacobian_in_variables

    def observe(ends: Points, weights: Array, tangents: Array) -> tuple[WindowMoments, Array]:
        features, features_jvp = jax.linearize(leg.observed.windows.features, ends)
        feature_gradients = jax.vmap(lambda axis: features_jvp(axis + 0 * ends) * weights, out_axes=2)(jnp.eye(dim))
        return features @ weights, jnp.tensordot(feature_gradients, tangents.swapaxes(0, 1), 2)

    def residuals_of(moments: WindowMoments) -> Array:
        return moment_residuals(moments, observed_moments, leg.effective_size)

    advance = advance_coupled if leg.task.is_coupled() else advance_independent
    half_moments, moment_jacobians = _simulate_halves(leg, advance, (dim, len(variables)), observe)
    _, residuals_jvp = jax.linearize(residuals_of, half_moments.mean(axis=0))
    loss_gradients = jax.vmap(jax.grad(lambda moments: _leg_loss(leg, moments, observed_moments)))(half_moments)
    half_jacobians = jax.vmap(jax.vmap(residuals_jvp, -1, -1))(moment_jacobians)
    return half_jacobians, jnp.tensordot(loss_gradients, moment_jacobians, 3) / 2
