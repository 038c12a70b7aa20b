"""`jax.jit` as this package uses it: full matmul precision, and faster code on a CPU."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

from nfist_jax.base.arrays import full_precision, is_concrete

P = ParamSpec("P")
R = TypeVar("R")

# XLA's older loop emitters compile the couplings sooner, and their gradient runs faster.
# Its YNNPACK reductions are slow on the short axes that abound here.
CPU_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """The options that suit the default device, and that the installed XLA knows."""
    known = {}
    for name, value in CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            known[name] = value
    return known


def compiled(function: Callable[P, R], static_argnums: tuple[int, ...] = ()) -> Callable[P, R]:
    """Jit `function`. JAX takes compiler options only for the outermost jit, so a caller's trace gets a plain one."""
    precise = full_precision(function)
    inner = jax.jit(precise, static_argnums=static_argnums)
    outer = functools.cache(
        lambda: jax.jit(precise, static_argnums=static_argnums, compiler_options=compiler_options())
    )

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        outermost = is_concrete((args, kwargs, jax.lax.iota("int32", 1)))
        return (outer() if outermost else inner)(*args, **kwargs)

    return call
