"""Custom derivatives: one that a value borrows from another function, and ones that raise an error if they are used."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from nfist_jax.base.arrays import Scalar, with_numpy_semantics
from nfist_jax.base.tracing import reads_tracers

R = TypeVar("R")


def with_derivative_of(function: Callable[..., R], value: R, *arguments: Any) -> R:
    """Return `value`, with the derivative of `function(*arguments)`, which runs only if that derivative is needed.

    A rule for a derivative cannot see the traced values that a task's functions close over, so then it runs at once.
    """
    if reads_tracers(arguments):
        result = function(*arguments)
        return _with_borrowed_jvp(lambda x: x, jax.lax.stop_gradient(value), (result,))
    return _with_borrowed_jvp(function, jax.lax.stop_gradient(value), arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_borrowed_jvp(function: Callable[..., Any], value: Any, arguments: tuple[Any, ...]) -> Any:
    return value


@_with_borrowed_jvp.defjvp
@with_numpy_semantics
def _borrowed_jvp(function: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    return _with_borrowed_jvp(function, *primals), jax.jvp(function, primals[1], tangents[1])[1]


# A tangent that raises once it is used. So a value that is only returned beside the gradient does no harm.
_forbidden_tangent = Primitive("unknown_derivative")


def _evaluate_tangent(tangent: Any, *, message: str, nan_in_forward_mode: bool) -> Any:
    if not nan_in_forward_mode:
        raise ValueError(message)
    return tangent * jnp.nan


def _transpose_tangent(cotangent: Any, _: Any, *, message: str, nan_in_forward_mode: bool) -> list[Any]:
    if type(cotangent) is not ad.Zero:
        raise ValueError(message)
    return [None]


_forbidden_tangent.def_impl(_evaluate_tangent)
_forbidden_tangent.def_abstract_eval(lambda tangent, **_: tangent)
ad.deflinear2(_forbidden_tangent, _transpose_tangent)
batching.defvectorized(_forbidden_tangent)
mlir.register_lowering(_forbidden_tangent, mlir.lower_fun(_evaluate_tangent, multiple_results=False))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _guarded_zero(message: str, nan_in_forward_mode: bool, cause: Scalar) -> Scalar:
    """Return a zero whose derivative in `cause` is the forbidden tangent."""
    return jnp.zeros_like(cause)


@_guarded_zero.defjvp
def _guarded_zero_jvp(
    message: str, nan_in_forward_mode: bool, primals: tuple[Scalar], tangents: tuple[Scalar]
) -> tuple[Scalar, Scalar]:
    return jnp.zeros_like(*primals), _forbidden_tangent.bind(
        *tangents, message=message, nan_in_forward_mode=nan_in_forward_mode
    )


def forbid_derivative(tree: Any, cause: Scalar, message: str, *, nan_in_forward_mode: bool = False) -> Any:
    """Return `tree`, whose derivative in anything that `cause` depends on raises `message` while it is traced.

    Forward mode cannot tell whether a value is only returned beside the one whose derivative is wanted. With
    `nan_in_forward_mode`, it gives NaN for the derivative instead of raising.
    """
    zero = _guarded_zero(message, nan_in_forward_mode, cause)
    return jax.tree.map(lambda leaf: leaf + zero if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def forbid_second_derivative(message: str, value: Any) -> Any:
    """Return `value`, whose first derivative is unchanged, and whose second raises `message` while it is traced."""
    return value


@forbid_second_derivative.defjvp
@with_numpy_semantics
def _first_derivative(message: str, primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    return primals[0], tangents[0] * (1 + _guarded_zero(message, False, jnp.sum(primals[0])))


def is_differentiated(value: Any) -> Any:
    """Return whether a derivative in `value` is being taken."""
    return _one_if_differentiated(value) > 0


@jax.custom_jvp
def _one_if_differentiated(value: Any) -> Scalar:
    return jnp.zeros(())


_one_if_differentiated.defjvp(lambda primals, tangents: (jnp.ones(()), jnp.zeros(())))
