"""How the user's functions are called: their signatures, their arguments, and the shapes that they must return."""

import re
from collections.abc import Callable
from typing import Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import is_key
from nfist_jax.base.inputs import as_array
from nfist_jax.problems.task import Outlook, Population

UserFunction = Callable[..., Array] | None

# The points on which a user's functions are tried. Stored operators and solutions know a function by its values there.
PROBE_POINTS: Final = 64
# Errors show these signatures, and the order of the arguments is read from them.
SIGNATURES = {
    "drift": "drift(x, t, population, params)",
    "running_cost": "running_cost(x, control, t, population, params)",
    "interaction": "interaction(population, t, params)",
    "terminal_cost": "terminal_cost(population, params)",
}


def argument_names(signature: str) -> list[str]:
    """Return the names of the arguments before `params`."""
    return re.findall(r"(\w+),", signature)


def positional_arguments(signature: str, population: Outlook, **given: Any) -> list[Any]:
    """Return the arguments before `params`, in order. Only a function of one agent gets a `log_density_here`."""
    names = argument_names(signature)
    given["population"] = population if "x" in names else Population(*population)
    return [given[name] for name in names]


def abstract_arguments(signature: str, dim: int, order: int, params: Any) -> tuple[Any, ...]:
    """Return the shapes and types of all the arguments, with which a function can be traced."""
    shapes = (), (dim,), (dim // order,), (PROBE_POINTS,), (PROBE_POINTS, dim)
    scalar, x, control, log_density, points = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes)
    population = Outlook(points, log_density, x, None, scalar)
    abstract_params = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), params)
    return *positional_arguments(signature, population, x=x, control=control, t=scalar), abstract_params


def checked_result(value: Array, name: str, dim: int, order: int) -> Array:
    """Return a function's value in its proper shape, or raise. With one control, any single number will do."""
    control_count = dim // order
    shape = (control_count,) if name == "drift" else ()
    if value.shape != shape and not value.size == control_count == 1:
        rate = "velocity" if order == 1 else "acceleration"
        wanted = f"one agent's {rate}, of shape {shape}" if shape else "one number; sum or average it"
        raise ValueError(f"{name} returned shape {value.shape}, but must return {wanted}")
    return value.reshape(shape)


def as_parameter(leaf: Any) -> Array:
    """Return a leaf of `params` as an array. Integers, booleans and keys keep their types, to index, mask and seed."""
    if is_key(leaf):
        return leaf
    kind = np.dtype(getattr(leaf, "dtype", type(leaf))).kind
    is_index = kind in "iu" and (isinstance(leaf, jax.Array) or np.all(np.abs(leaf) < 2**31))
    with jax.ensure_compile_time_eval():
        if is_index or kind == "b":
            return jnp.array(leaf, jnp.result_type(leaf))
        return as_array(leaf, "params")
