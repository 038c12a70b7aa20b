"""Whether code is being traced by a caller's `jit`, `vmap` or `grad`."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import get_opaque_trace_state

from nfist_jax.base.arrays import is_concrete

# Its result is a tracer exactly when a caller's `jit` is tracing.
trivial_program = jax.jit(lambda: jnp.zeros(()))
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def static_parts(tree: Any) -> Iterator[Any]:
    """Yield the types in a pytree's structure, and the static values that its nodes keep beside their arrays."""
    if node := tree.node_data():
        yield from node
    for child in tree.children():
        yield from static_parts(child)


def is_transformed() -> bool:
    """Return whether any of JAX's transformations is active."""
    return get_opaque_trace_state() != _UNTRANSFORMED


def is_tracing(tree: Any = None) -> bool:
    """Return whether `tree` is traced, holds a function that reads tracers, or a caller's `jit` traces this code."""
    if not is_transformed():
        return False
    return not is_concrete((tree, trivial_program())) or reads_tracers(tree)


def reads_tracers(tree: Any) -> bool:
    """Return whether `tree` holds a function that closes over traced values."""
    static_fields = (part for part in static_parts(jax.tree.structure(tree)) if type(part) is tuple)
    return any(getattr(value, "reads_tracers", False) for fields in static_fields for value in fields)
