"""One pure step of descent, for an operator's weights or for a single flow's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int, PRNGKeyArray

from nfist_jax.base.arrays import Scalar

Objective = Callable[[Any, PRNGKeyArray], Scalar]


class State(NamedTuple):
    """`skipped` counts the steps that were not finite, and `streak` those since the last good one."""

    step: Int[Array, ""]
    params: Any
    optimiser: Any
    loss: Scalar
    skipped: Int[Array, ""]
    streak: Int[Array, ""]

    @property
    def has_cooled(self) -> bool:
        """Its rate follows a schedule, which never ends early."""
        return False


def init(params: Any, optimiser: optax.GradientTransformation) -> State:
    zero = jnp.zeros((), jnp.int32)
    state = State(zero, params, optimiser.init(params), jnp.zeros(()), zero, zero)
    # Without weak types, a restored state compiles to the same program as a fresh one.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def step(state: State, objective: Objective, optimiser: optax.GradientTransformation, key: PRNGKeyArray) -> State:
    """The draws depend on the step's number alone, so a resumed run repeats an unbroken one."""
    loss, gradient = jax.value_and_grad(objective)(state.params, jax.random.fold_in(key, state.step))

    flat = ravel_pytree(gradient)[0]

    def descend() -> State:
        updates, moments = optax.with_extra_args_support(optimiser).update(
            gradient, state.optimiser, state.params, value=loss
        )
        smooth = state.loss + (loss - state.loss) / jnp.minimum(state.step - state.skipped + 1, 100)
        return State(
            state.step + 1, optax.apply_updates(state.params, updates), moments, smooth, state.skipped, 0 * state.streak
        )

    def skip() -> State:
        return state._replace(step=state.step + 1, skipped=state.skipped + 1, streak=state.streak + 1)

    return jax.lax.cond(jnp.isfinite(loss + jnp.vdot(flat, flat)), descend, skip)


def run_to(
    stop: Array, state: State, objective: Objective, optimiser: optax.GradientTransformation, key: PRNGKeyArray
) -> State:
    """A chunk of steps on the device. Its length is data, so that every chunk shares one compilation."""
    return jax.lax.while_loop(
        lambda state: state.step < stop, lambda state: step(state, objective, optimiser, key), state
    )
