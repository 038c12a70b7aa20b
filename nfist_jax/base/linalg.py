"""Matrix factorisations that take one matrix at a time on a CPU, also under `vmap`.

JAX hands a batch of them to its thread pool and waits. Two such calls side by side can then deadlock on few cores.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float


def _singly(function: Callable[[Array], Any], matrices: Array) -> Any:
    if jax.default_backend() == "cpu":
        function = sequential_vmap(function)
        for _ in range(matrices.ndim - 2):
            function = jax.vmap(function)
    return function(matrices)


@jax.custom_jvp
def inverse(matrices: Array) -> Array:
    return _singly(jnp.linalg.inv, matrices)


@jax.custom_jvp
def log_det(matrices: Array) -> Array:
    return _singly(lambda each: jnp.linalg.slogdet(each)[1], matrices)


@jax.custom_jvp
def cholesky(matrices: Array) -> Array:
    return _singly(jnp.linalg.cholesky, matrices)


@jax.custom_jvp
def eigh(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, as constants: their derivative is infinite where eigenvalues repeat."""
    return _singly(lambda each: tuple(jnp.linalg.eigh(each)), matrices)


def _cholesky_change(change: Array, factor: Array, matrices: Array) -> Array:
    back = inverse(factor)
    inner = back @ (change + change.mT) @ back.mT / 2
    return factor @ (jnp.tril(inner) - inner * jnp.eye(inner.shape[-1]) / 2)


inverse.defjvps(lambda change, result, _: -result @ change @ result)
log_det.defjvps(lambda change, _, matrices: jnp.sum(inverse(matrices).mT * change, axis=(-2, -1)))
cholesky.defjvps(_cholesky_change)
eigh.defjvp(lambda primals, _: (found := eigh(*primals), jax.tree.map(jnp.zeros_like, found)))


@jax.custom_jvp
def symmetric_root(matrix: Float[Array, "d d"]) -> Float[Array, "d d"]:
    values, vectors = eigh(matrix)
    return (vectors * jnp.sqrt(jnp.maximum(values, 1e-9 * values[-1]))) @ vectors.T


@symmetric_root.defjvp
def _root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative of eigh itself is infinite where eigenvalues repeat, as they do for a sphere.
    root = symmetric_root(*primals)
    values, vectors = eigh(root)
    return root, vectors @ (vectors.T @ tangents[0] @ vectors / (values[:, None] + values)) @ vectors.T
