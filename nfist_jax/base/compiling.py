"""Kernels: functions that are compiled for the shapes of their arrays, and the values of all their other arguments.

A kernel whose arguments hold nothing of the user's but arrays is the library's own, and is kept in the store. Any other
lives in memory until newer ones push it out. The code is fast under XLA's defaults; options only shorten a first call.
"""

import collections
import concurrent.futures
import contextvars
import functools
import threading
import types
import uuid
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Lowered

from nfist_jax.base import store
from nfist_jax.base.arrays import conventions, first_key, is_concrete
from nfist_jax.base.devices import with_free_layout

P = ParamSpec("P")
R = TypeVar("R")

# How long a kernel will run. On a CPU, "usual" compiles twice as soon as "long", and "brief" runs four times slower.
Use = Literal["brief", "usual", "long"]
# Kernels are compiled side by side, so sharing out each one's code would only add work.
_SOONER = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
CPU_OPTIONS: dict[Use, dict[str, Any]] = {
    "brief": _SOONER | {"xla_backend_optimization_level": 0},
    "usual": _SOONER,
    "long": {},
}
# Enough for a dozen tasks of the user's, beside the library's own.
MOST_IN_MEMORY = 400
# The settings that a program may change between two calls, and that change a kernel.
SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_prng_impl", "jax_numpy_dtype_promotion")

# Values that hold numbers, but are the library's own.
SHIPPED: list[Any] = []
# While this is set, kernels are only sent off to be compiled, and give zeros.
rehearsing = contextvars.ContextVar("rehearsing", default=False)

_memory: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# XLA compiles without Python's lock, so the next kernel is traced meanwhile.
_compilers = concurrent.futures.ThreadPoolExecutor(store.cores(), "nfist-compiler")
_nothing = jax.jit(lambda: jnp.zeros(()))
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def remembered(key: Hashable, make: Callable[[], R]) -> R:
    """`make()`, unless that was done for an equal `key` of late."""
    with _lock:
        if (found := _memory.get(key)) is not None:
            _memory.move_to_end(key)
            return found
    found = make()
    with _lock:
        _memory[key] = found
        while len(_memory) > MOST_IN_MEMORY:
            _memory.popitem(last=False)
    return found


def _fixed_parts(tree: Any) -> Iterator[Any]:
    """The types in a pytree's structure, and the values that those keep beside their arrays."""
    if node := tree.node_data():
        yield from node
    for child in tree.children():
        yield from _fixed_parts(child)


def is_transformed() -> bool:
    return get_opaque_trace_state() != _UNTRANSFORMED


def is_tracing(tree: Any = None) -> bool:
    """Whether `tree` is traced, or holds a function that reads traced values, or a caller's `jit` traces this code."""
    if not is_transformed():
        return False
    return not is_concrete((tree, _nothing())) or reads_tracers(tree)


def reads_tracers(tree: Any) -> bool:
    """Whether `tree` holds a function that closes over traced values."""
    values = (each for part in _fixed_parts(jax.tree.structure(tree)) if type(part) is tuple for each in part)
    return any(getattr(each, "reads_tracers", False) for each in values)


def _own_name(value: Any) -> str:
    """What tells a value of the library's from all others, in any process. One of the user's raises a `LookupError`."""
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] in ("nfist_jax", "optax", "builtins") and "<" not in value.__qualname__:
            return f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, tuple | list):
        parts = map(repr if value in SHIPPED else _own_name, value)
        return f"{_own_name(type(value))}({', '.join(parts)})"
    elif type(value) in (types.NoneType, bool, int, str) or type(value) is float and value == 0:
        return repr(value)
    raise LookupError


class Call(NamedTuple):
    """A call without its arrays. `fixed` has each other leaf of the arguments, and `None` for an array."""

    function: Callable[..., Any]
    use: Use
    tree: Any
    fixed: tuple[Any, ...]

    def on_arrays(self) -> Callable[..., Any]:
        """A new function each time, so that JAX forgets its trace when we do."""

        @conventions
        def flat(*arrays: Any) -> Any:
            given = iter(arrays)
            args, kwargs = self.tree.unflatten([next(given) if each is None else each for each in self.fixed])
            return self.function(*args, **kwargs)

        flat.__name__ = getattr(self.function, "__name__", "kernel")
        return flat

    def own_name(self) -> str | None:
        try:
            return _own_name((self.function, self.use, self.fixed, *_fixed_parts(self.tree))) + str(self.tree)
        except (LookupError, TypeError):
            return None


def split(function: Callable[..., Any], use: Use, arguments: Any) -> tuple[Call, list[Any]]:
    """A float counts as an array."""
    leaves, tree = jax.tree.flatten(arguments)
    fixed = tuple(None if hasattr(leaf, "dtype") or type(leaf) is float else leaf for leaf in leaves)
    return Call(function, use, tree, fixed), [leaf for leaf, each in zip(leaves, fixed, strict=True) if each is None]


def is_own(arguments: Any) -> bool:
    """Whether a kernel on these arguments would be the library's own."""
    return split(is_own, "usual", arguments)[0].own_name() is not None


@functools.cache
def _canonical(dtype: Any, is_x64: bool) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def shapes_of(arrays: list[Any]) -> tuple[Hashable, ...] | None:
    """`None` if they are placed on devices, or JAX is set to something that only its own `jit` heeds."""
    config: Any = jax.config
    if (
        config.jax_default_device is not None
        or config.jax_disable_jit
        or config.jax_debug_nans
        or config.jax_debug_infs
    ):
        return None
    if any(getattr(each, "committed", False) for each in arrays) or not jax.sharding.get_abstract_mesh().empty:
        return None
    settings = tuple(getattr(config, name) for name in SETTINGS)
    kinds = [getattr(each, "aval", each) for each in arrays]
    return settings, *[(getattr(x, "shape", ()), _canonical(getattr(x, "dtype", float), settings[0])) for x in kinds]


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        _nothing.lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(call: Call) -> dict[str, Any] | None:
    """Those that this version of XLA knows.

    A user's function is never "brief": unoptimised code can round one expression in two ways, and the derivative of
    `min` or `max` is then NaN.
    """
    use = "usual" if call.use == "brief" and call.own_name() is None else call.use
    return dict(filter(_is_known, CPU_OPTIONS[use].items())) or None if jax.default_backend() == "cpu" else None


class Kernel(NamedTuple):
    """The shapes of its results, and a function that waits until it is compiled."""

    results: Any
    ready: Callable[[], Compiled]


def _finished(lowered: Lowered, options: dict[str, Any] | None, entry: Path | None) -> Compiled:
    kernel = lowered.compile(options)
    if entry:
        store.save(entry, kernel)
    return kernel


def _built(call: Call, shapes: Any) -> Kernel:
    name, flat = call.own_name(), call.on_arrays()
    entry = store.entry_for(f"{name} {shapes}") if name else None
    if entry and (loaded := store.load(entry)):
        return Kernel(loaded.out_info, lambda: loaded)
    if entry:  # What JAX's own cache gives back cannot be stored again, and it has never seen this name.
        flat.__name__ += f"_{uuid.uuid4().hex}"
    lowered, options = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*each) for each in shapes[1:])), _options(call)
    return Kernel(lowered.out_info, _compilers.submit(_finished, lowered, options, entry).result)


def _zeros(shaped: Any) -> Any:
    return first_key() if jnp.issubdtype(shaped.dtype, jax.dtypes.prng_key) else np.zeros(shaped.shape, shaped.dtype)


def compiled(function: Callable[P, R], use: Use = "usual") -> Callable[P, R]:
    """`function` as a kernel. Under a caller's trace it is a plain `jit`, since only the outermost takes options."""

    @functools.wraps(function)
    def kernel(*args: P.args, **kwargs: P.kwargs) -> R:
        call, arrays = split(function, use, (args, kwargs))
        if is_tracing((args, kwargs)):
            return with_free_layout(remembered(call, lambda: jax.jit(call.on_arrays())), *arrays)
        if (shapes := shapes_of(arrays)) is None:
            return remembered((call,), lambda: jax.jit(call.on_arrays(), compiler_options=_options(call)))(*arrays)
        results, ready = remembered((call, shapes), lambda: _built(call, shapes))
        return jax.tree.map(_zeros, results) if rehearsing.get() else ready()(*arrays)

    return kernel


brief = functools.partial(compiled, use="brief")
