"""An adaptive Runge–Kutta integrator (Cash and Karp's pair) that works under `jit`, `vmap` and both kinds of `grad`.

A step of size h for dy/du = f(y, u) has the stages

    k_i = f(y + h sum_j a_ij k_j, u + h sum_j a_ij),

and adds h sum_i b_i k_i to y, with the fifth-order weights b. Its difference from the fourth-order step estimates the
error, which decides whether the step is accepted, and the size of the next.
"""

import functools
from collections.abc import Callable
from typing import Any, Final, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, with_numpy_semantics

# It takes `(parameters, y, u)`, and returns `dy/du` and the error that one step may make there.
VectorField = Callable[[Any, Array, Scalar], tuple[Array, Array]]

CASH_KARP_TABLEAU: Final = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
    ]
)
FIFTH_ORDER_WEIGHTS: Final = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
FOURTH_ORDER_WEIGHTS: Final = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])
# The longest step. Longer ones could pass over a brief encounter between streams, and shorter ones waste work.
LONGEST_ODE_STEP = 1 / 12
# The most steps is the square of this. Fewer would fail on a stiff flow. A derivative stores twice this many states.
STEPS_PER_CHECKPOINT = 40


class RungeKuttaState(NamedTuple):
    """The solution `y` at the time `u`, the size of the next step, and how many steps have been attempted."""

    y: Array
    u: Scalar
    step_size: Scalar
    attempts: Array


def _attempt_step(field: VectorField, parameters: Any, state: RungeKuttaState, end: Scalar) -> RungeKuttaState:
    """Take one step towards `end` if its error is small enough, and adapt the step size in any case."""
    is_last = jnp.abs(end - state.u) <= state.step_size
    step = jnp.where(is_last, end - state.u, stop_gradient(jnp.sign(end - state.u) * state.step_size))

    def add_stage(stages: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        index, row = inputs
        y = state.y + step * jnp.tensordot(row, stages, 1)
        stage, tolerance = field(parameters, y, state.u + step * row.sum())
        return stages.at[index].set(stage), tolerance

    count = len(CASH_KARP_TABLEAU)
    rows = jnp.arange(count), jnp.asarray(CASH_KARP_TABLEAU, float)
    stages, tolerances = jax.lax.scan(add_stage, jnp.zeros((count, *state.y.shape)), rows)
    weights = jnp.asarray([FIFTH_ORDER_WEIGHTS, FIFTH_ORDER_WEIGHTS - FOURTH_ORDER_WEIGHTS], float)
    change, error = step * jnp.tensordot(weights, stages, 1)

    rounding = 2 * jnp.finfo(change.dtype).eps * jnp.abs(state.y)
    error_ratios = jnp.nan_to_num(jnp.abs(error) / (tolerances.min(0) + rounding), nan=1e9)
    error_ratio = stop_gradient(jnp.max(error_ratios, initial=0))
    # Float32 cannot tell shorter steps apart.
    shortest = 1e-6 * state.u + 1e-9
    is_accepted = (error_ratio <= 1) | (state.step_size <= shortest)
    next_size = jnp.abs(step) * jnp.clip(0.85 * (error_ratio + 1e-9) ** -0.2, 0.1, 5)
    return RungeKuttaState(
        jnp.where(is_accepted, state.y + change, state.y),
        jnp.where(is_accepted, jnp.where(is_last, end, state.u + step), state.u),
        stop_gradient(jnp.clip(next_size, shortest, LONGEST_ODE_STEP)),
        state.attempts + 1,
    )


def _initial_state(y: Array, start: Scalar) -> RungeKuttaState:
    return RungeKuttaState(y, start, jnp.full((), LONGEST_ODE_STEP, float), jnp.zeros((), int))


def _result_or_nan(state: RungeKuttaState, end: Scalar) -> Array:
    return jnp.where(state.u == end, state.y, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(field: VectorField, parameters: Any, y: Array, start: Scalar, end: Scalar) -> Array:
    """Return `y`, carried from `start` to `end` within `[0, 1]`. It is NaN if the steps run out."""
    state = jax.lax.while_loop(
        lambda state: (jnp.abs(end - state.u) > 0) & (state.attempts < STEPS_PER_CHECKPOINT**2),
        lambda state: _attempt_step(field, parameters, state, end),
        _initial_state(y, start),
    )
    return _result_or_nan(state, end)


def _integrate_in_bounded_loops(field: VectorField, parameters: Any, y: Array, start: Scalar, end: Scalar) -> Array:
    """Take the steps of `integrate` in two nested loops of a fixed length, which reverse mode needs."""
    Update = Callable[[RungeKuttaState], RungeKuttaState]

    def repeated(update: Update) -> Update:
        @jax.checkpoint
        def unless_finished(state: RungeKuttaState, _: None) -> tuple[RungeKuttaState, None]:
            return jax.lax.cond((state.u != end) | (state.attempts == 0), update, lambda state: state, state), None

        return lambda state: jax.lax.scan(unless_finished, state, length=STEPS_PER_CHECKPOINT)[0]

    all_steps = repeated(repeated(lambda state: _attempt_step(field, parameters, state, end)))
    return _result_or_nan(all_steps(_initial_state(y, start)), end)


@integrate.defjvp
@with_numpy_semantics
def _integrate_jvp(field: VectorField, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_integrate_in_bounded_loops, field), primals, tangents)
