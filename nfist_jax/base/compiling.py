"""`jax.jit` as this package uses it. The code is fast under XLA's defaults; options only shorten a first call."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array

from nfist_jax.base.arrays import conventions, is_concrete
from nfist_jax.base.devices import with_free_layout

P = ParamSpec("P")
R = TypeVar("R")

# How long compiled code will run. On a CPU, "usual" compiles twice as soon as "long", and "brief" five times as soon.
Use = Literal["brief", "usual", "long"]
CPU_OPTIONS: dict[Use, dict[str, Any]] = {
    "brief": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    "usual": {"xla_cpu_use_fusion_emitters": False},
    "long": {},
}

_hurry = contextvars.ContextVar("hurry", default=False)
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


@contextlib.contextmanager
def hurried() -> Iterator[None]:
    """For a program that calls each function once, on a small load."""
    token = _hurry.set(True)
    try:
        yield
    finally:
        _hurry.reset(token)


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def is_tracing(tree: Any = None) -> bool:
    """Whether `tree` is traced, or a caller's `jit` is tracing this code."""
    return get_opaque_trace_state() != _UNTRANSFORMED and not is_concrete((tree, _nothing()))


def compiled(function: Callable[P, R], static_argnums: tuple[int, ...] = (), use: Use = "usual") -> Callable[P, R]:
    """Jit `function`. JAX takes compiler options only for the outermost jit, so a caller's trace gets a plain one."""
    precise = conventions(function)

    @functools.cache
    def jitted(use: Use) -> Callable[P, R]:
        offered = CPU_OPTIONS[use] if jax.default_backend() == "cpu" else {}
        options = {name: value for name, value in offered.items() if _is_known(name, value)}
        return jax.jit(precise, static_argnums=static_argnums, compiler_options=options or None)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing((args, kwargs)):
            return with_free_layout(jitted("long"), *args, **kwargs)
        return jitted("brief" if _hurry.get() and use != "long" else use)(*args, **kwargs)

    return call


def held(x: Array) -> Array:
    """`x`, computed once. XLA's CPU fusion would compute it again for each entry that it is broadcast to.

    It never repeats a division, and the barrier hides that this one is by 1. JAX 0.10 ignores a barrier on `x` itself.
    The ones seem to depend on `x`, so that `vmap` gives them its axes too. XLA would multiply by a broadcast divisor.
    """
    return x / jax.lax.optimization_barrier(jax.lax.select(False, jax.lax.stop_gradient(x), jnp.ones_like(x)))


_nothing = jax.jit(lambda: jnp.zeros(()))
