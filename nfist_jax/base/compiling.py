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
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Final, Literal, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled, Lowered

from nfist_jax.base import store
from nfist_jax.base.arrays import fixed_key, with_numpy_semantics
from nfist_jax.base.devices import with_auto_sharding
from nfist_jax.base.limits import core_count
from nfist_jax.base.tracing import is_tracing, static_parts, trivial_program

P = ParamSpec("P")
R = TypeVar("R")

# How long a kernel will run. On a CPU, "usual" compiles twice as fast as "long", and "brief" runs four times slower.
RunLength = Literal["brief", "usual", "long"]
# Kernels are compiled in parallel, so splitting each one's code among threads would only add work.
_QUICK_OPTIONS: Final = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
CPU_OPTIONS: Final[dict[RunLength, dict[str, Any]]] = {
    "brief": _QUICK_OPTIONS | {"xla_backend_optimization_level": 0},
    "usual": _QUICK_OPTIONS,
    "long": {},
}
# This many kernels are enough for a dozen tasks of the user's, beside the library's own.
MOST_IN_MEMORY: Final = 400
# The settings that a program may change between two calls, and that change a kernel.
SETTINGS = ("jax_enable_x64", "jax_threefry_partitionable", "jax_default_prng_impl", "jax_numpy_dtype_promotion")

# Static values of the shipped operators. They hold floats, but count as the library's own.
SHIPPED_VALUES: list[Any] = []
# While this is set, kernels are only sent off to be compiled, and return zeros.
is_precompiling = contextvars.ContextVar("is_precompiling", default=False)

_memory: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
_lock = threading.Lock()
# XLA compiles without Python's lock, so the next kernel is traced meanwhile.
_compilers = concurrent.futures.ThreadPoolExecutor(core_count(), "nfist-compiler")


def memoised(key: Hashable, make: Callable[[], R]) -> R:
    """Return `make()`, or its earlier result if an equal `key` was used recently."""
    with _lock:
        if (value := _memory.get(key)) is not None:
            _memory.move_to_end(key)
            return value
    value = make()
    with _lock:
        _memory[key] = value
        while len(_memory) > MOST_IN_MEMORY:
            _memory.popitem(last=False)
    return value


def _library_name(value: Any) -> str:
    """Return a name that identifies a value of the library's in any process. A user's value raises a `LookupError`."""
    if isinstance(value, type | types.FunctionType):
        package = value.__module__.partition(".")[0]
        is_top_level = "<" not in value.__qualname__
        if package in ("nfist_jax", "optax", "builtins") and is_top_level:
            return f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, tuple | list):
        names = map(repr if value in SHIPPED_VALUES else _library_name, value)
        return f"{_library_name(type(value))}({', '.join(names)})"
    elif type(value) in (types.NoneType, bool, int, str) or (type(value) is float and value == 0):
        return repr(value)
    raise LookupError


class StaticCall(NamedTuple):
    """A call without its arrays. `static_leaves` has each other leaf of the arguments, and `None` for an array."""

    function: Callable[..., Any]
    run_length: RunLength
    tree: Any
    static_leaves: tuple[Any, ...]

    def on_arrays(self) -> Callable[..., Any]:
        """Return the call as a function of its arrays. It is new each time, so JAX forgets its trace when we do."""

        @with_numpy_semantics
        def flat(*arrays: Any) -> Any:
            remaining = iter(arrays)
            args, kwargs = self.tree.unflatten(
                [next(remaining) if leaf is None else leaf for leaf in self.static_leaves]
            )
            return self.function(*args, **kwargs)

        flat.__name__ = getattr(self.function, "__name__", "kernel")
        return flat

    def library_name(self) -> str | None:
        """Return a name that identifies the call in any process, or `None` if it holds anything of the user's."""
        try:
            return _library_name((self.function, self.run_length, self.static_leaves, *static_parts(self.tree))) + str(
                self.tree
            )
        except (LookupError, TypeError):
            return None


def split_call(function: Callable[..., Any], run_length: RunLength, arguments: Any) -> tuple[StaticCall, list[Any]]:
    """Separate a call into its static part and its arrays. A float counts as an array."""
    leaves, tree = jax.tree.flatten(arguments)
    static_leaves = tuple(None if hasattr(leaf, "dtype") or type(leaf) is float else leaf for leaf in leaves)
    arrays = [leaf for leaf, static in zip(leaves, static_leaves, strict=True) if static is None]
    return StaticCall(function, run_length, tree, static_leaves), arrays


def is_storable(arguments: Any) -> bool:
    """Return whether a kernel on these arguments would be the library's own, and so be kept in the store."""
    return split_call(is_storable, "usual", arguments)[0].library_name() is not None


@functools.cache
def _canonical_dtype(dtype: Any, is_x64: bool) -> Any:
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def abstract_signature(arrays: list[Any]) -> tuple[Hashable, ...] | None:
    """Return JAX's settings, and then each array's shape and dtype.

    It is `None` if an array is committed to a device, or JAX has a setting that only its own `jit` obeys.
    """
    config: Any = jax.config
    is_debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if is_debugging or config.jax_default_device is not None:
        return None
    if any(getattr(array, "committed", False) for array in arrays) or not jax.sharding.get_abstract_mesh().empty:
        return None
    settings = tuple(getattr(config, name) for name in SETTINGS)
    is_x64 = settings[0]
    avals = [getattr(array, "aval", array) for array in arrays]
    return settings, *[(getattr(x, "shape", ()), _canonical_dtype(getattr(x, "dtype", float), is_x64)) for x in avals]


@functools.cache
def _is_supported(option: tuple[str, Any]) -> bool:
    try:
        trivial_program.lower().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(call: StaticCall) -> dict[str, Any] | None:
    """Return the compiler options for a call, of those that this version of XLA supports.

    A user's function is never "brief": unoptimised code can round one expression in two ways, and the derivative of
    `min` or `max` is then NaN.
    """
    if jax.default_backend() != "cpu":
        return None
    run_length = call.run_length
    if run_length == "brief" and call.library_name() is None:
        run_length = "usual"
    return dict(filter(_is_supported, CPU_OPTIONS[run_length].items())) or None


class Kernel(NamedTuple):
    """A kernel that may still be compiling. `wait` blocks until it is ready, and returns it."""

    result_shapes: Any
    wait: Callable[[], Compiled]


def _compile_and_store(lowered: Lowered, options: dict[str, Any] | None, entry: Path | None) -> Compiled:
    kernel = lowered.compile(options)
    if entry:
        store.save(entry, kernel)
    return kernel


def _build(call: StaticCall, signature: Any) -> Kernel:
    """Load the kernel from the store, or else trace it and start compiling it in the background."""
    name, flat = call.library_name(), call.on_arrays()
    entry = store.entry_for(f"{name} {signature}") if name else None
    if entry:
        if loaded := store.load(entry):
            return Kernel(loaded.out_info, lambda: loaded)
        # What JAX's own cache gives back cannot be stored again, and that cache has never seen this name.
        flat.__name__ += f"_{uuid.uuid4().hex}"
    lowered = jax.jit(flat).lower(*(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in signature[1:]))
    return Kernel(lowered.out_info, _compilers.submit(_compile_and_store, lowered, _options(call), entry).result)


def _zeros(shaped: Any) -> Any:
    return fixed_key() if jnp.issubdtype(shaped.dtype, jax.dtypes.prng_key) else np.zeros(shaped.shape, shaped.dtype)


def compiled(function: Callable[P, R], run_length: RunLength = "usual") -> Callable[P, R]:
    """Make a kernel of `function`. Under a caller's trace it is a plain `jit`, as only the outermost takes options."""

    @functools.wraps(function)
    def kernel(*args: P.args, **kwargs: P.kwargs) -> R:
        call, arrays = split_call(function, run_length, (args, kwargs))
        if is_tracing((args, kwargs)):
            return with_auto_sharding(memoised(call, lambda: jax.jit(call.on_arrays())), *arrays)
        if (signature := abstract_signature(arrays)) is None:
            return memoised((call,), lambda: jax.jit(call.on_arrays(), compiler_options=_options(call)))(*arrays)
        result_shapes, wait = memoised((call, signature), lambda: _build(call, signature))
        return jax.tree.map(_zeros, result_shapes) if is_precompiling.get() else wait()(*arrays)

    return kernel


# For a kernel that takes longer to compile than to run.
quickly_compiled = functools.partial(compiled, run_length="brief")
