"""A user's function, fixed at the values that it reads today.

`jit` caches on a function's identity, and so misses a change in a global, a closure or an attribute. A frozen function
holds copies of those, and is known by the program that it lowers to.
"""

import copy
import functools
import hashlib
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import is_concrete, with_numpy_semantics
from nfist_jax.base.tracing import is_transformed

# These libraries' functions and objects do not change between calls, and are too many to copy.
LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "flax", "optax", "pandas", "nfist_jax", *sys.stdlib_module_names}
# The attributes in which a frozen function, a partial one and a decorated one keep the function that they wrap.
WRAPPER_ATTRIBUTES = ("function", "func", "__wrapped__")


def _global_names(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that the code uses, with those of the functions nested in it."""
    return set(code.co_names).union(
        *(_global_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType))
    )


def _copy_function(function: types.FunctionType, copies: dict[int, Any]) -> types.FunctionType:
    """Copy a function with the globals that it names, its closure and its defaults."""
    scope, cells = dict(function.__globals__), function.__closure__ or ()
    duplicate = copies[id(function)] = types.FunctionType(
        function.__code__, scope, closure=tuple(types.CellType() for _ in cells)
    )
    scope.update({name: _deep_copy(scope[name], copies) for name in _global_names(function.__code__) & scope.keys()})
    for cell, original in zip(duplicate.__closure__ or (), cells, strict=True):
        if original != types.CellType():
            cell.cell_contents = _deep_copy(original.cell_contents, copies)
    duplicate.__defaults__, duplicate.__kwdefaults__ = _deep_copy(
        (function.__defaults__, function.__kwdefaults__), copies
    )
    return duplicate


def _deep_copy(value: Any, copies: dict[int, Any]) -> Any:
    """Copy all in `value` that could change. Modules and classes are shared. `copies` holds those made, by `id`."""
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, types.MethodType):
        return types.MethodType(_deep_copy(value.__func__, copies), _deep_copy(value.__self__, copies))
    if isinstance(value, functools.partial):
        return functools.partial(
            _deep_copy(value.func, copies), *_deep_copy(value.args, copies), **_deep_copy(value.keywords, copies)
        )
    if type(value) in (list, tuple, dict):
        copies[id(value)] = value  # In case it holds itself.
        entries = [_deep_copy(entry, copies) for entry in (value.values() if type(value) is dict else value)]
        copies[id(value)] = dict(zip(value, entries, strict=True)) if type(value) is dict else type(value)(entries)
        return copies[id(value)]
    definition = value if isinstance(value, types.FunctionType) else type(value)
    if str(definition.__module__).partition(".")[0] in LIBRARIES and not isinstance(value, types.SimpleNamespace):
        return value
    if isinstance(value, types.FunctionType):
        return _copy_function(value, copies)
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return value
    try:
        duplicate = copies[id(value)] = copy.copy(value)
    except (TypeError, copy.Error):
        return value
    vars(duplicate).update({name: _deep_copy(entry, copies) for name, entry in vars(value).items()})
    return duplicate


def _value_and_tangent(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the function's value, and a directional derivative in all its floating arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    floating = {index: leaf for index, leaf in enumerate(leaves) if jax.dtypes.issubdtype(leaf.dtype, np.floating)}

    def call(floating: dict[int, Any]) -> Any:
        return function(
            *jax.tree.unflatten(structure, [floating.get(index, leaf) for index, leaf in enumerate(leaves)])
        )

    return jax.jvp(call, (floating,), (floating,))


@with_numpy_semantics
def _digest(function: Callable[..., Any], example: tuple[Any, ...]) -> str:
    """Return a hash of the program that the function lowers to, which is the same under any mesh.

    It includes the derivative, since two functions with the same values may have different rules for that.
    """
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        try:
            lowered = jax.jit(lambda *arguments: _value_and_tangent(function, *arguments), keep_unused=True).lower(
                *example
            )
        except Exception:  # It need not have a derivative in the time, or in its parameters.
            lowered = jax.jit(lambda *arguments: function(*arguments), keep_unused=True).lower(*example)
    # The first line counts the devices.
    return hashlib.sha256(lowered.as_text().partition("\n")[2].encode()).hexdigest()


def inputs_read(function: Callable[..., Any], example: Callable[[], tuple[Any, ...]]) -> list[bool]:
    """Return for each array of `example()` whether the function's result depends on it."""
    if isinstance(function, FrozenFunction):
        return function.reads
    program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*example()).jaxpr
    used = set(map(id, program.outvars))
    for equation in reversed(program.eqns):
        if used.intersection(map(id, equation.outvars)):
            used.update(map(id, equation.invars))
    return [id(variable) in used for variable in program.invars]


class FrozenFunction:
    """A copy of a function. Two are equal if they compute the same on arguments shaped like `example`.

    A module's or a class's attributes are not copied. So unless it `is_checked`, a call first makes sure that those
    have not changed.
    """

    def __init__(self, function: Callable[..., Any], example: tuple[Any, ...]) -> None:
        self.function = _deep_copy(function, {})
        self.example = example
        self.digest = _digest(function, example)
        self.reads = inputs_read(function, lambda: example)
        self.is_checked = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_checked and _digest(self.function, self.example) != self.digest:
            raise ValueError("it reads a module's or a class's attribute that has changed since; pass that in params")
        self.is_checked = True
        return self.function(*arguments)


@with_numpy_semantics
def freeze(function: Callable[..., Any], example: Callable[[], tuple[Any, ...]]) -> Callable[..., Any]:
    """Freeze a function for one public call.

    A function that reads traced values lives for one trace, so it is only wrapped, which gives it a new identity.
    """
    if isinstance(function, FrozenFunction):
        function.is_checked = False
        return function
    if getattr(function, "reads_tracers", False):
        return function

    def wrapper(*arguments: Any) -> Any:
        return function(*arguments)

    vars(wrapper)["function"] = function
    try:
        vars(wrapper)["reads_tracers"] = is_transformed() and not is_concrete(
            jax.make_jaxpr(wrapper)(*example()).consts
        )
        return wrapper if vars(wrapper)["reads_tracers"] else FrozenFunction(function, example())
    except Exception:  # The caller reports a faulty function by name, when it calls it.
        return wrapper


def is_same_function(one: Any, other: Any) -> bool:
    """Return whether two frozen functions compute the same, or are the same code with other numbers around it."""
    return one == other or _innermost_code(one) == _innermost_code(other)


def _innermost_code(function: Any) -> Any:
    for name in WRAPPER_ATTRIBUTES:
        if inner := getattr(function, name, None):
            return _innermost_code(inner)
    return getattr(function, "__code__", type(function))
