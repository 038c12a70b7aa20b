"""Matrix factorisations, for JAX's arrays and NumPy's alike.

On a CPU they take one matrix at a time, also under `vmap`. JAX hands a batch of them to its thread pool and waits, and
two such calls side by side can deadlock on few cores. The smallest matrices have formulas, which are far quicker.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from nfist_jax.base.arrays import conventions

Matrices = Float[Array, "*batch d d"]
# Up to these sizes a formula, and then a loop over the columns of the whole batch, beats a call for each matrix.
SMALL, MEDIUM = 4, 16
# Up to this size, that loop is about as quick for a lone matrix, and has a fifth of the code to compile.
LONE = 64


def namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def repeated(count: int, function: Callable[[Any], Any], state: Any) -> Any:
    """`function`, applied so many times to NumPy's arrays or JAX's."""
    if any(namespace(leaf) is jnp for leaf in jax.tree.leaves(state)):
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(count):
        state = function(state)
    return state


def _singly(function: Callable[[Array], Any], matrices: Matrices) -> Any:
    if jax.default_backend() == "cpu":
        function = sequential_vmap(function)
        for _ in range(matrices.ndim - 2):
            function = jax.vmap(function)
    return function(matrices)


def _entries(matrices: Matrices) -> list[list[Array]]:
    return [list(jnp.unstack(row, axis=-1)) for row in jnp.unstack(matrices, axis=-2)]


def _assembled(rows: list[list[Array]]) -> Matrices:
    return jnp.stack([entry for row in rows for entry in row], axis=-1).reshape(*rows[0][0].shape, len(rows), -1)


def _minor(rows: list[list[Array]], i: int, j: int) -> Any:
    return (-1) ** (i + j) * _determinant([row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]])


def _determinant(rows: list[list[Array]]) -> Any:
    return functools.reduce(jnp.add, (x * _minor(rows, 0, j) for j, x in enumerate(rows[0]))) if rows else 1.0


def _balanced(matrices: Matrices) -> tuple[list[list[Array]], list[Array]]:
    """Each row over its size, so that a determinant neither overflows nor underflows."""
    rows = _entries(jnp.asarray(matrices))
    sizes = [jax.lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, row))) for row in rows]
    return [[entry / size for entry in row] for row, size in zip(rows, sizes, strict=True)], sizes


def product(left: Matrices, right: Array) -> Array:
    """`left @ right`. For the smallest matrices it is written as a sum, which XLA fuses with its neighbours."""
    if left.shape[-1] > SMALL:
        return left @ right
    columns, rows = jnp.split(left, left.shape[-1], axis=-1), jnp.split(right, left.shape[-1], axis=-2)
    return functools.reduce(jnp.add, map(jnp.multiply, columns, rows))


def inverse(matrices: Any) -> Any:
    return np.linalg.inv(matrices) if namespace(matrices) is np else _inverse(matrices)


def log_det(matrices: Any) -> Any:
    return np.linalg.slogdet(matrices)[1] if namespace(matrices) is np else _log_det(matrices)


def cholesky(matrices: Any) -> Any:
    return np.linalg.cholesky(matrices) if namespace(matrices) is np else _cholesky(matrices)


@jax.custom_jvp
@conventions
def definite_inverse(matrices: Matrices) -> tuple[Matrices, Array]:
    """The inverse and the log-determinant of matrices that need no pivoting: positive definite or triangular ones."""
    if (dim := matrices.shape[-1]) <= 2 or dim > (LONE if matrices.ndim == 2 else MEDIUM):
        return _inverse(matrices), _log_det(matrices)

    def eliminate(index: Array, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        rest, is_pivot = state[0], (jnp.arange(dim) == index).astype(float)
        pivot = rest[..., index, index, None]
        row = jnp.where(is_pivot > 0, 1, rest[..., index, :]) / pivot
        column = jnp.where(is_pivot > 0, -1, rest[..., index])
        kept = rest * jnp.outer(1 - is_pivot, 1 - is_pivot)
        return kept - column[..., None] * row[..., None, :], state[1] + jnp.log(pivot[..., 0])

    return jax.lax.fori_loop(0, dim, eliminate, (matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype)))


@definite_inverse.defjvp
@conventions
def _definite_change(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Any, Any]:
    found = back, _ = definite_inverse(*primals)
    return found, (-product(product(back, *tangents), back), jnp.sum(back.mT * tangents[0], axis=(-2, -1)))


def factor_inverse(factors: Matrices) -> Matrices:
    """The inverse of well-conditioned square roots of covariances, for a whole batch at once."""
    if factors.shape[-1] <= 2:
        return _inverse(factors)
    return product(factors.mT, definite_inverse(product(factors, factors.mT))[0])


@conventions
def _cholesky_by_columns(matrices: Matrices) -> Matrices:
    def peel(rest: Matrices, index: Array) -> tuple[Matrices, Array]:
        column = rest[..., index] * jax.lax.rsqrt(rest[..., index, index, None]) * (jnp.arange(dim) >= index)
        return rest - column[..., None] * column[..., None, :], column

    dim = matrices.shape[-1]
    return jnp.moveaxis(jax.lax.scan(peel, (matrices + matrices.mT) / 2, jnp.arange(dim))[1], 0, -1)


@jax.custom_jvp
def _inverse(matrices: Matrices) -> Matrices:
    if (dim := matrices.shape[-1]) > 2:
        return _singly(jnp.linalg.inv, matrices)
    rows, sizes = _balanced(matrices)
    return _assembled([[_minor(rows, j, i) / (_determinant(rows) * sizes[j]) for j in range(dim)] for i in range(dim)])


@jax.custom_jvp
def _log_det(matrices: Matrices) -> Array:
    if matrices.shape[-1] > 2:
        return _singly(lambda each: jnp.linalg.slogdet(each)[1], matrices)
    rows, sizes = _balanced(matrices)
    return jnp.log(jnp.abs(_determinant(rows))) + sum(map(jnp.log, sizes))


@jax.custom_jvp
def _cholesky(matrices: Matrices) -> Matrices:
    if (dim := matrices.shape[-1]) > SMALL:
        return _cholesky_by_columns(matrices) if dim <= MEDIUM else _singly(jnp.linalg.cholesky, matrices)
    rows = _entries(matrices)
    factor = [[jnp.zeros_like(rows[0][0])] * dim for _ in rows]
    for i, j in zip(*np.tril_indices(dim), strict=True):
        rest = (rows[i][j] + rows[j][i]) / 2 - sum(factor[i][k] * factor[j][k] for k in range(j))
        factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return _assembled(factor)


@jax.custom_jvp
def eigh(matrices: Matrices) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, as constants: their derivative is infinite where eigenvalues repeat."""
    return _singly(lambda each: tuple(jnp.linalg.eigh(each)), matrices)


def symmetric_root(matrices: Any) -> Any:
    return _root.fun(matrices) if namespace(matrices) is np else _root(matrices)


@jax.custom_jvp
@conventions
def _root(matrices: Matrices) -> Matrices:
    xp = namespace(matrices)
    values, vectors = np.linalg.eigh(matrices) if xp is np else eigh(matrices)
    return (
        vectors * xp.sqrt(xp.maximum(values, (1e-18 if xp is np else 1e-12) * values[..., -1:]))[..., None, :]
    ) @ vectors.mT


@conventions
def _cholesky_change(change: Matrices, factor: Matrices, matrices: Matrices) -> Matrices:
    back = definite_inverse(factor)[0]
    inner = product(product(back, change + change.mT), back.mT) / 2
    return product(factor, jnp.tril(inner) - inner * jnp.eye(inner.shape[-1]) / 2)


@conventions
def _root_change(change: Matrices, root: Matrices, matrices: Matrices) -> Matrices:
    values, vectors = eigh(root)
    return vectors @ (vectors.mT @ change @ vectors / (values[..., None] + values[..., None, :])) @ vectors.mT


_inverse.defjvps(conventions(lambda change, result, _: -product(product(result, change), result)))
_log_det.defjvps(lambda change, _, matrices: jnp.sum(_inverse(matrices).mT * change, axis=(-2, -1)))
_cholesky.defjvps(_cholesky_change)
_root.defjvps(_root_change)
eigh.defjvp(lambda primals, _: (found := eigh(*primals), jax.tree.map(jnp.zeros_like, found)))
