"""Derivatives that are not those of the arithmetic: one that is lent to a value, and one that is refused."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nfist_jax.base.arrays import Scalar, conventions
from nfist_jax.base.compiling import reads_tracers

R = TypeVar("R")


def with_derivative_of(function: Callable[..., R], value: R, *arguments: Any) -> R:
    """`value`, with the derivative of `function(*arguments)`. That runs only if the derivative is asked for.

    A rule for a derivative cannot see the traced values that a task's functions close over, so then it runs at once.
    """
    if reads_tracers(arguments):
        function, arguments = lambda result: result, (function(*arguments),)
    return _valued(function, jax.lax.stop_gradient(value), arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _valued(function: Callable[..., Any], value: Any, arguments: tuple[Any, ...]) -> Any:
    return value


@_valued.defjvp
@conventions
def _derivative(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _valued(function, *primals), jax.jvp(function, primals[1], tangents[1])[1]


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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def only_once(message: str, value: Any) -> Any:
    """`value`, whose first derivative is its own, and whose second raises `message` while it is traced."""
    return value


@only_once.defjvp
@conventions
def _first_derivative(message: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return primals[0], tangents[0] * (1 + _guarded(message, False, jnp.sum(primals[0])))


def is_differentiated(value: Any) -> Any:
    """Whether a derivative in `value` is being taken."""
    return _one_if_differentiated(value) > 0


@jax.custom_jvp
def _one_if_differentiated(value: Any) -> Scalar:
    return jnp.zeros(())


_one_if_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
