"""The package's array conventions: one float type, full matmul precision, and checked conversion."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Point = Float[Array, " d"]
Points = Float[Array, "n d"]
Times = Float[Array, " m"]

BATCH_NUMBERS = 2**18

P = ParamSpec("P")
R = TypeVar("R")


def conventions(function: Callable[P, R]) -> Callable[P, R]:
    """Trace `function` with exact float32 products and NumPy's broadcasting, whatever the caller has set.

    A GPU's default, TF32, would cap accuracy near 1e-3. A custom derivative is traced later, and needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def is_concrete(tree: Any) -> bool:
    return not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def _real_numbers(value: Any) -> np.ndarray:
    """An AnnData's matrix, sparse matrices, other libraries' tensors and bfloat16 count, as do booleans in an array."""
    value = value.X if hasattr(value, "obsm") else value
    for method in ("to_memory", "detach"):
        value = getattr(value, method)() if hasattr(value, method) else value
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        value = np.from_dlpack(value)
    raw = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    is_mask = raw.dtype == bool and raw.ndim > 0
    if value is None or not (raw.dtype.kind in "iuO" or jnp.issubdtype(raw.dtype, jnp.floating) or is_mask):
        raise TypeError
    return raw


def as_array(value: Any, name: str) -> Array:
    """Any array-like of real numbers, in JAX's default float type."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if isinstance(value, np.ma.MaskedArray) and value.mask.any():
        where = ", ".join(map(str, np.argwhere(value.mask)[0]))
        raise ValueError(f"{name} is masked at [{where}]; drop the masked rows, as np.ma.compress_rows does")
    try:
        if not isinstance(value, jax.Array) and is_concrete(value):
            with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
                return jax.device_put(_real_numbers(value).astype(dtype))
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise TypeError
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{name} must be real numbers in rows of equal length, but is {value!r:.80}") from None


def reshaped(array: Array, *shape: int) -> Array:
    """A concrete array is reshaped on the host, since each new shape on a device is a compilation."""
    if array.ndim == len(shape) and all(new in (-1, old) for new, old in zip(shape, array.shape, strict=True)):
        return array
    return as_array(np.reshape(np.asarray(array), shape), "array") if is_concrete(array) else array.reshape(shape)


def as_scalar(value: Any, name: str) -> Scalar:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array


def as_rows(value: Any, name: str) -> Points:
    """A table with one point a row; a flat array is a column."""
    array = as_array(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (n, d) or (n,) and hold a point, but has shape {array.shape}")
    return reshaped(array, len(array), -1)


def as_points(value: Any, dim: int, name: str) -> tuple[Points, bool]:
    """Points of a known dimension as rows, and whether a single point was given."""
    array = as_array(value, name)
    single = array.ndim == 0 or array.shape == (dim,)
    if array.ndim > 2 or (dim > 1 or array.ndim == 2) and array.shape[-1:] != (dim,):
        raise ValueError(f"{name} has shape {array.shape} but the dimension is {dim}; give ({dim},) or (n, {dim})")
    if is_concrete(array) and not np.isfinite(np.asarray(array)).all():
        row = np.argwhere(~np.isfinite(np.reshape(np.asarray(array), (-1, dim))))[0, 0]
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or infinity")
    return reshaped(array, -1, dim), single


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}")
    return int(value)


def size_class(count: int) -> int:
    """The next of 1, 10, 25, 50, 100, 128, 192, 256, 384 and so on. Counts of points padded to one share a kernel."""
    step = 2 ** max((count - 1).bit_length() - 2, 0)
    return next((size for size in (1, 10, 25, 50, 100) if size >= count), -(-count // step) * step)


def padded(rows: Any, size: int) -> Any:
    """With the last row repeated up to `size` rows."""
    return np.asarray(rows)[np.minimum(np.arange(size), len(rows) - 1)]


def materialised(x: Array) -> Array:
    """`x`, computed once. XLA's CPU fusion would compute it again for each entry that it is broadcast to.

    It never repeats a division, and the barrier hides that this one is by 1. JAX 0.10 ignores a barrier on `x` itself.
    The ones seem to depend on `x`, so that `vmap` gives them its axes too. XLA would multiply by a broadcast divisor.
    """
    return x / jax.lax.optimization_barrier(jax.lax.select(False, jax.lax.stop_gradient(x), jnp.ones_like(x)))


def in_batches(function: Callable[[Points], R], x: Points, width: int) -> R:
    """`function(x)`, on so few rows at a time that `width` numbers for each stay in the cache."""
    count = -(-len(x) // max(BATCH_NUMBERS // width, 256))
    if count <= 1:
        return function(x)
    batches = jnp.pad(x, [(0, -len(x) % count), (0, 0)], mode="edge").reshape(count, -1, x.shape[1])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(x)], jax.lax.map(function, batches))


def floats(value: Any) -> np.ndarray:
    """On the host, in float64."""
    return np.asarray(value, np.float64)


def as_share(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number | jax.Array) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a number above zero, such as 0.01 for 1%, but is {value!r}")
    return float(value)


def norm(x: Array) -> Array:
    """Length along the last axis, with a finite gradient at zero."""
    return jnp.sqrt(jnp.sum(x**2, axis=-1) + 1e-20)


def unit(x: Array) -> Array:
    """Rows scaled to length one. A zero row becomes the first axis."""
    length = norm(x)[..., None]
    return jnp.where(length > 1e-6, x / jnp.maximum(length, 1e-6), jnp.arange(x.shape[-1]) == 0)


def safe_log(weights: Array) -> Array:
    """The logarithm, with a zero weight sent far below any other, and a finite gradient there."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -1e30)


def generic_order(rows: Points) -> Array:
    """An order that depends on the rows alone, not on how they were listed."""
    return jnp.argsort(rows @ jnp.cos(1.0 + 2.4 * jnp.arange(rows.shape[1])))


@functools.cache
def first_key() -> Array:
    with jax.ensure_compile_time_eval():
        return jax.random.key(0)


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_key(key: Any) -> Array:
    """A typed PRNG key, from one of either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if is_key(key) and shape == ():
        return key
    if dtype is not None and shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r:.60}")


def on_device(tree: R) -> R:
    """With every array that is still NumPy's as JAX's, and its floats in the default type."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    leaves, structure = jax.tree.flatten(tree)
    hosted = {
        place: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf
        for place, leaf in enumerate(leaves)
        if isinstance(leaf, np.generic | np.ndarray)
    }
    moved = dict(zip(hosted, jax.device_put(list(hosted.values())), strict=True))
    return jax.tree.unflatten(structure, [moved.get(place, leaf) for place, leaf in enumerate(leaves)])


def on_host(tree: R) -> R:
    """With every concrete array but the keys as NumPy's, whose arithmetic compiles nothing."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) else x, tree)
