"""The package's array types and conventions, and small functions on arrays that many modules share."""

import functools
from collections.abc import Callable
from typing import Any, Final, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Point = Float[Array, " d"]
Points = Float[Array, "n d"]
Times = Float[Array, " m"]

# About as many numbers as stay in a CPU's cache.
NUMBERS_PER_BATCH: Final = 2**18

P = ParamSpec("P")
R = TypeVar("R")


def with_numpy_semantics(function: Callable[P, R]) -> Callable[P, R]:
    """Trace `function` with full-precision matrix products and NumPy's broadcasting, whatever the caller has set.

    A GPU's default, TF32, would cap accuracy near 1e-3. A custom derivative is traced later, and needs this too.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
            return function(*args, **kwargs)

    return wrapped


def is_concrete(tree: Any) -> bool:
    """Return whether no leaf of `tree` is a tracer."""
    return not any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves(tree))))


def padded_size(count: int) -> int:
    """Round up to one of 1, 10, 25, 50, 100, 128, 192, 256, 384 and so on, so that similar sizes share a kernel."""
    step = 2 ** max((count - 1).bit_length() - 2, 0)
    return next((size for size in (1, 10, 25, 50, 100) if size >= count), -(-count // step) * step)


def padded_rows(rows: Any, size: int) -> Any:
    """Return the rows on the host, with the last one repeated until there are `size`."""
    return np.asarray(rows)[np.minimum(np.arange(size), len(rows) - 1)]


def computed_once(x: Array) -> Array:
    """Return `x`, and stop XLA's CPU fusion from computing it again for each entry that it is broadcast to.

    XLA never repeats a division, and the barrier hides that this one is by 1. JAX 0.10 ignores a barrier on `x` itself.
    The ones seem to depend on `x`, so that `vmap` gives them its axes too. XLA would multiply by a broadcast divisor.
    """
    return x / jax.lax.optimization_barrier(jax.lax.select(False, jax.lax.stop_gradient(x), jnp.ones_like(x)))


def in_batches(function: Callable[[Points], R], x: Points, numbers_per_row: int) -> R:
    """Return `function(x)`, computed on so few rows at a time that its intermediate values stay in the cache."""
    count = -(-len(x) // max(NUMBERS_PER_BATCH // numbers_per_row, 256))
    if count <= 1:
        return function(x)
    batches = jnp.pad(x, [(0, -len(x) % count), (0, 0)], mode="edge").reshape(count, -1, x.shape[1])
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(x)], jax.lax.map(function, batches))


def as_float64(value: Any) -> np.ndarray:
    """Return `value` as a NumPy array of float64."""
    return np.asarray(value, np.float64)


def safe_norm(x: Array) -> Array:
    """Return the length along the last axis, with a finite gradient at zero."""
    return jnp.sqrt(jnp.sum(x**2, axis=-1) + 1e-20)


def unit_vectors(x: Array) -> Array:
    """Scale each row to length one. A zero row becomes the first axis."""
    length = safe_norm(x)[..., None]
    return jnp.where(length > 1e-6, x / jnp.maximum(length, 1e-6), jnp.arange(x.shape[-1]) == 0)


def safe_log(weights: Array) -> Array:
    """Return the logarithm, but at a weight of zero a number far below any other, with a finite gradient."""
    return jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1)), -1e30)


def canonical_order(rows: Points) -> Array:
    """Return indices that sort the rows into an order that does not depend on how they were listed."""
    return jnp.argsort(rows @ jnp.cos(1.0 + 2.4 * jnp.arange(rows.shape[1])))


@functools.cache
def fixed_key() -> Array:
    """Return the key of seed 0, for draws that must be the same at every call. It is concrete even under a trace."""
    with jax.ensure_compile_time_eval():
        return jax.random.key(0)


def is_key(value: Any) -> bool:
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def on_device(tree: R) -> R:
    """Return `tree` with NumPy's arrays moved to the device, and their floats in JAX's default type."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    leaves, structure = jax.tree.flatten(tree)
    on_the_host = {
        index: leaf.astype(dtype, copy=False) if leaf.dtype.kind == "f" else leaf
        for index, leaf in enumerate(leaves)
        if isinstance(leaf, np.generic | np.ndarray)
    }
    moved = dict(zip(on_the_host, jax.device_put(list(on_the_host.values())), strict=True))
    return jax.tree.unflatten(structure, [moved.get(index, leaf) for index, leaf in enumerate(leaves)])


def on_host(tree: R) -> R:
    """Return `tree` with every array but the keys as NumPy's, whose arithmetic compiles nothing."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) else x, tree)
