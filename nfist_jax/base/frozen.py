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

from nfist_jax.base.arrays import conventions, is_concrete
from nfist_jax.base.compiling import is_transformed

# Their functions and objects do not change between calls, and are too many to copy.
LIBRARIES = {"jax", "jaxlib", "numpy", "scipy", "flax", "optax", "pandas", "nfist_jax", *sys.stdlib_module_names}
# Where a frozen function, a partial one and a decorated one keep the function inside them.
WRAPPED = ("function", "func", "__wrapped__")


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(each) for each in code.co_consts if isinstance(each, types.CodeType)))


def _copied_function(function: types.FunctionType, seen: dict[int, Any]) -> types.FunctionType:
    scope, cells = dict(function.__globals__), function.__closure__ or ()
    new = seen[id(function)] = types.FunctionType(
        function.__code__, scope, closure=tuple(types.CellType() for _ in cells)
    )
    scope.update({name: _copied(scope[name], seen) for name in _names(function.__code__) & scope.keys()})
    for cell, old in zip(new.__closure__ or (), cells, strict=True):
        if old != types.CellType():
            cell.cell_contents = _copied(old.cell_contents, seen)
    new.__defaults__, new.__kwdefaults__ = _copied((function.__defaults__, function.__kwdefaults__), seen)
    return new


def _copied(value: Any, seen: dict[int, Any]) -> Any:
    """A copy of all in `value` that could change. Modules and classes are shared."""
    if id(value) in seen:
        return seen[id(value)]
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, types.MethodType):
        return types.MethodType(_copied(value.__func__, seen), _copied(value.__self__, seen))
    if isinstance(value, functools.partial):
        return functools.partial(_copied(value.func, seen), *_copied(value.args, seen), **_copied(value.keywords, seen))
    if type(value) in (list, tuple, dict):
        seen[id(value)] = value  # In case it holds itself.
        entries = [_copied(each, seen) for each in (value.values() if type(value) is dict else value)]
        seen[id(value)] = dict(zip(value, entries, strict=True)) if type(value) is dict else type(value)(entries)
        return seen[id(value)]
    home = value if isinstance(value, types.FunctionType) else type(value)
    if str(home.__module__).partition(".")[0] in LIBRARIES and not isinstance(value, types.SimpleNamespace):
        return value
    if isinstance(value, types.FunctionType):
        return _copied_function(value, seen)
    if isinstance(value, type) or not hasattr(value, "__dict__"):
        return value
    try:
        new = seen[id(value)] = copy.copy(value)
    except (TypeError, copy.Error):
        return value
    vars(new).update({name: _copied(each, seen) for name, each in vars(value).items()})
    return new


def _differentiated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Its value, and a derivative in all its floating arguments."""
    leaves, structure = jax.tree.flatten(arguments)
    moving = {place: leaf for place, leaf in enumerate(leaves) if jax.dtypes.issubdtype(leaf.dtype, np.floating)}

    def call(moving: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [moving.get(place, leaf) for place, leaf in enumerate(leaves)]))

    return jax.jvp(call, (moving,), (moving,))


@conventions
def _digest(function: Callable[..., Any], example: tuple[Any, ...]) -> str:
    """The same under any mesh. Two functions with the same values may have other rules for their derivatives."""
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        try:
            lowered = jax.jit(lambda *given: _differentiated(function, *given), keep_unused=True).lower(*example)
        except Exception:  # It need not have a derivative in the time, or in its parameters.
            lowered = jax.jit(lambda *given: function(*given), keep_unused=True).lower(*example)
    # The first line counts the devices.
    return hashlib.sha256(lowered.as_text().partition("\n")[2].encode()).hexdigest()


def inputs_read(function: Callable[..., Any], example: Callable[[], tuple[Any, ...]]) -> list[bool]:
    """For each array of `example`, whether the function's result depends on it."""
    if isinstance(function, Frozen):
        return function.reads
    program = jax.make_jaxpr(lambda *arguments: function(*arguments))(*example()).jaxpr
    used = set(map(id, program.outvars))
    for step in reversed(program.eqns):
        if used.intersection(map(id, step.outvars)):
            used.update(map(id, step.invars))
    return [id(each) in used for each in program.invars]


class Frozen:
    """Two are equal if they compute the same on arguments shaped like `example`.

    A module's or a class's attributes are not copied. So unless it `is_checked`, a call first makes sure of those.
    """

    def __init__(self, function: Callable[..., Any], example: tuple[Any, ...]) -> None:
        self.function, self.example, self.digest = _copied(function, {}), example, _digest(function, example)
        self.reads, self.is_checked = inputs_read(function, lambda: example), False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, *arguments: Any) -> Any:
        if not self.is_checked and _digest(self.function, self.example) != self.digest:
            raise ValueError("it reads a module's or a class's attribute that has changed since; pass that in params")
        self.is_checked = True
        return self.function(*arguments)


@conventions
def frozen(function: Callable[..., Any], example: Callable[[], tuple[Any, ...]]) -> Callable[..., Any]:
    """For one public call. A function that reads traced values lives for one trace, and is only made distinct."""
    if isinstance(function, Frozen):
        function.is_checked = False
        return function
    if getattr(function, "reads_tracers", False):
        return function

    def fresh(*arguments: Any) -> Any:
        return function(*arguments)

    vars(fresh)["function"] = function
    try:
        vars(fresh)["reads_tracers"] = is_transformed() and not is_concrete(jax.make_jaxpr(fresh)(*example()).consts)
        return fresh if vars(fresh)["reads_tracers"] else Frozen(function, example())
    except Exception:  # The caller reports a faulty function by name, when it calls it.
        return fresh


def is_same_function(one: Any, other: Any) -> bool:
    """Whether two frozen functions compute the same, or are the same code with other numbers around it."""

    def code(function: Any) -> Any:
        while inner := next(filter(None, (getattr(function, name, None) for name in WRAPPED)), None):
            function = inner
        return getattr(function, "__code__", type(function))

    return one == other or code(one) == code(other)
