"""Derivatives that are not those of the arithmetic: one that is added to a value, and one that is refused."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from nfist_jax.base.arrays import Scalar, conventions


def slope_of(function: Callable[..., Array], *arguments: Any, shape: tuple[int, ...] = ()) -> Array:
    """Zeros of its `shape`, with the derivative of `function(*arguments)`. It runs only if that is asked for."""
    return _zeros(function, shape, arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _zeros(function: Callable[..., Array], shape: tuple[int, ...], arguments: tuple[Any, ...]) -> Array:
    return jnp.zeros(shape)


@_zeros.defjvp
@conventions
def _slope(function: Callable[..., Array], shape: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jnp.zeros(shape), jax.jvp(function, *primals, *tangents)[1]


# A tangent that raises once it is used. So a value that is only returned beside the gradient does no harm.
_unknown = Primitive("unknown_derivative")


def _evaluated(tangent: Any, *, message: str, is_bystander: bool) -> Any:
    if not is_bystander:
        raise ValueError(message)
    return tangent * jnp.nan


def _transposed(cotangent: Any, _: Any, *, message: str, is_bystander: bool) -> list[Any]:
    if type(cotangent) is not ad.Zero:
        raise ValueError(message)
    return [None]


_unknown.def_impl(_evaluated)
_unknown.def_abstract_eval(lambda tangent, **_: tangent)
ad.deflinear2(_unknown, _transposed)
batching.defvectorized(_unknown)
mlir.register_lowering(_unknown, mlir.lower_fun(_evaluated, multiple_results=False))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded(message: str, is_bystander: bool, cause: Scalar) -> Scalar:
    return jnp.zeros_like(cause)


@_guarded.defjvp
def _refusal(
    message: str, is_bystander: bool, primals: tuple[Scalar], tangents: tuple[Scalar]
) -> tuple[Scalar, Scalar]:
    return jnp.zeros_like(*primals), _unknown.bind(*tangents, message=message, is_bystander=is_bystander)


def refusing(tree: Any, cause: Scalar, message: str, *, is_bystander: bool = False) -> Any:
    """`tree`, but a derivative of it in anything that `cause` depends on raises `message` while it is traced.

    Forward mode cannot tell whether a bystander's derivative is wanted, and gives it as NaN.
    """
    zero = _guarded(message, is_bystander, cause)
    return jax.tree.map(lambda leaf: leaf + zero if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)
