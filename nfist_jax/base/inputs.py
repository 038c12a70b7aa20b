"""Checked conversion of a user's arguments. Each function takes the argument's `name`, for its error message."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, is_concrete, is_key


def _real_numbers(value: Any) -> np.ndarray:
    """Convert to NumPy, or raise a `TypeError` if the entries are not real numbers.

    It accepts an AnnData's matrix, sparse matrices, other libraries' tensors, bfloat16, and arrays of booleans.
    """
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
    """Convert any array-like of real numbers to an array of JAX's default float type."""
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
    """Reshape an array, on the host if it is concrete, since each new shape on a device is a compilation."""
    if array.ndim == len(shape) and all(new in (-1, old) for new, old in zip(shape, array.shape, strict=True)):
        return array
    return as_array(np.reshape(np.asarray(array), shape), "array") if is_concrete(array) else array.reshape(shape)


def as_scalar(value: Any, name: str) -> Scalar:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return array


def as_rows(value: Any, name: str) -> Points:
    """Convert to a table with one point in each row. A flat array becomes a column."""
    array = as_array(value, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have shape (n, d) or (n,) and hold a point, but has shape {array.shape}")
    return reshaped(array, len(array), -1)


def as_points(value: Any, dim: int, name: str) -> tuple[Points, bool]:
    """Return points of a known dimension as rows, and whether a single point was given."""
    array = as_array(value, name)
    is_single = array.ndim == 0 or array.shape == (dim,)
    needs_coordinate_axis = dim > 1 or array.ndim == 2
    if array.ndim > 2 or (needs_coordinate_axis and array.shape[-1:] != (dim,)):
        raise ValueError(f"{name} has shape {array.shape} but the dimension is {dim}; give ({dim},) or (n, {dim})")
    if is_concrete(array) and not np.isfinite(np.asarray(array)).all():
        row = np.argwhere(~np.isfinite(np.reshape(np.asarray(array), (-1, dim))))[0, 0]
        raise ValueError(f"{name} must be finite, but row {row} holds NaN or infinity")
    return reshaped(array, -1, dim), is_single


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {value!r}")
    return int(value)


def as_fraction(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.number | jax.Array) or not 0 < value < np.inf:
        raise ValueError(f"{name} must be a number above zero, such as 0.01 for 1%, but is {value!r}")
    return float(value)


def as_key(key: Any) -> Array:
    """Convert a PRNG key of either style to a typed one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if is_key(key) and shape == ():
        return key
    if dtype is not None and shape == (2,) and dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r:.60}")
