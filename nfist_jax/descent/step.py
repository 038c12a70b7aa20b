"""One pure step of stochastic gradient descent, for an operator's weights or for a single flow's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Scalar

Objective = Callable[[Any, PRNGKeyArray], Scalar]


class TrainState(NamedTuple):
    """The state of a descent. Checkpoints store it by these fields' names.

    `loss` is a running mean. `skipped` counts the steps that were not finite, and `streak` those since the last good
    one.
    """

    step: Int[Array, ""]
    params: Any
    optimiser: Any
    loss: Scalar
    skipped: Int[Array, ""]
    streak: Int[Array, ""]

    @property
    def has_annealed(self) -> bool:
        """Whether the step size has decayed so far that descent may stop early. A fixed schedule never does."""
        return False


def init(params: Any, optimiser: optax.GradientTransformation) -> TrainState:
    zero = jnp.zeros((), jnp.int32)
    state = TrainState(zero, params, optimiser.init(params), jnp.zeros(()), zero, zero)
    # Without weak types, a restored state compiles to the same program as a fresh one.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def step(
    state: TrainState, objective: Objective, optimiser: optax.GradientTransformation, key: PRNGKeyArray
) -> TrainState:
    """Take one step, or skip it if the loss or its gradient is not finite.

    The draws depend on the step's number alone, so a resumed run repeats an unbroken one.
    """
    loss, gradient = jax.value_and_grad(objective)(state.params, jax.random.fold_in(key, state.step))

    flat_gradient = ravel_pytree(gradient)[0]

    def descend() -> TrainState:
        updates, optimiser_state = optax.with_extra_args_support(optimiser).update(
            gradient, state.optimiser, state.params, value=loss
        )
        mean_loss = state.loss + (loss - state.loss) / jnp.minimum(state.step - state.skipped + 1, 100)
        return state._replace(
            step=state.step + 1,
            params=optax.apply_updates(state.params, updates),
            optimiser=optimiser_state,
            loss=mean_loss,
            streak=0 * state.streak,
        )

    def skip() -> TrainState:
        return state._replace(step=state.step + 1, skipped=state.skipped + 1, streak=state.streak + 1)

    return jax.lax.cond(jnp.isfinite(loss + jnp.vdot(flat_gradient, flat_gradient)), descend, skip)


def run_to(
    stop: Array, state: TrainState, objective: Objective, optimiser: optax.GradientTransformation, key: PRNGKeyArray
) -> TrainState:
    """Step on the device until step number `stop`. That is data, so chunks of every length share one compilation."""
    return jax.lax.while_loop(
        lambda state: state.step < stop, lambda state: step(state, objective, optimiser, key), state
    )
