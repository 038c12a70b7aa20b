"""An adaptive Runge–Kutta integrator (Cash and Karp's pair) that works under `jit`, `vmap` and both kinds of `grad`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, with_numpy_semantics

# Gives the rate at `(parameters, y, u)`, and the error that one step may make there.
Rate = Callable[[Any, Array, Scalar], tuple[Array, Array]]

STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [3 / 10, -9 / 10, 6 / 5, 0, 0, 0],
        [-11 / 54, 5 / 2, -70 / 27, 35 / 27, 0, 0],
        [1631 / 55296, 175 / 512, 575 / 13824, 44275 / 110592, 253 / 4096, 0],
    ]
)
FIFTH = np.array([37 / 378, 0, 250 / 621, 125 / 594, 0, 512 / 1771])
FOURTH = np.array([2825 / 27648, 0, 18575 / 48384, 13525 / 55296, 277 / 14336, 1 / 4])
# Longer steps could pass over a brief encounter between streams unseen.
LONGEST_STEP = 1 / 12
# The most steps is this, squared. A derivative stores this many states, twice.
GROUP = 40


class Progress(NamedTuple):
    y: Array
    u: Scalar
    size: Scalar
    attempts: Array


def _attempt(rate: Rate, parameters: Any, state: Progress, end: Scalar) -> Progress:
    is_last = jnp.abs(end - state.u) <= state.size
    size = jnp.where(is_last, end - state.u, stop_gradient(jnp.sign(end - state.u) * state.size))

    def stage(slopes: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        index, row = inputs
        slope, allowed = rate(parameters, state.y + size * jnp.tensordot(row, slopes, 1), state.u + size * row.sum())
        return slopes.at[index].set(slope), allowed

    rows = jnp.arange(len(STAGES)), jnp.asarray(STAGES, float)
    slopes, allowed = jax.lax.scan(stage, jnp.zeros((len(STAGES), *state.y.shape)), rows)
    change, error = size * jnp.tensordot(jnp.asarray([FIFTH, FIFTH - FOURTH], float), slopes, 1)
    rounding = 2 * jnp.finfo(change.dtype).eps * jnp.abs(state.y)
    excess = stop_gradient(jnp.max(jnp.nan_to_num(jnp.abs(error) / (allowed.min(0) + rounding), nan=1e9), initial=0))
    # Float32 cannot tell shorter steps apart.
    shortest = 1e-6 * state.u + 1e-9
    is_kept = (excess <= 1) | (state.size <= shortest)
    wanted = jnp.abs(size) * jnp.clip(0.85 * (excess + 1e-9) ** -0.2, 0.1, 5)
    return Progress(
        jnp.where(is_kept, state.y + change, state.y),
        jnp.where(is_kept, jnp.where(is_last, end, state.u + size), state.u),
        stop_gradient(jnp.clip(wanted, shortest, LONGEST_STEP)),
        state.attempts + 1,
    )


def _begin(y: Array, start: Scalar) -> Progress:
    return Progress(y, start, jnp.full((), LONGEST_STEP, float), jnp.zeros((), int))


def _arrived(state: Progress, end: Scalar) -> Array:
    return jnp.where(state.u == end, state.y, jnp.nan)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def integrate(rate: Rate, parameters: Any, y: Array, start: Scalar, end: Scalar) -> Array:
    """`y`, carried from `start` to `end` within `[0, 1]`. It is NaN if the steps run out."""
    state = jax.lax.while_loop(
        lambda state: (jnp.abs(end - state.u) > 0) & (state.attempts < GROUP**2),
        lambda state: _attempt(rate, parameters, state, end),
        _begin(y, start),
    )
    return _arrived(state, end)


def _in_bounded_loops(rate: Rate, parameters: Any, y: Array, start: Scalar, end: Scalar) -> Array:
    """The same steps, in loops of a fixed length, which reverse mode needs."""

    def repeated(body: Callable[[Progress], Progress]) -> Callable[[Progress], Progress]:
        @jax.checkpoint
        def unless_there(state: Progress, _: None) -> tuple[Progress, None]:
            return jax.lax.cond((state.u != end) | (state.attempts == 0), body, lambda state: state, state), None

        return lambda state: jax.lax.scan(unless_there, state, length=GROUP)[0]

    return _arrived(repeated(repeated(lambda state: _attempt(rate, parameters, state, end)))(_begin(y, start)), end)


@integrate.defjvp
@with_numpy_semantics
def _change(rate: Rate, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return jax.jvp(functools.partial(_in_bounded_loops, rate), primals, tangents)
