"""Matrix factorisations, for JAX's arrays and NumPy's alike.

On a CPU they take one matrix at a time, also under `vmap`. JAX hands a batch of them to its thread pool and waits, and
two such calls side by side can deadlock on few cores. The smallest matrices have formulas, which are far quicker.

The derivatives are in closed form. For a matrix A with Cholesky factor L and symmetric root R = V diag(r) V^T:

    d(A^-1) = -A^-1 dA A^-1,    d log det A = tr(A^-1 dA)
    dL = L Phi(L^-1 dA L^-T),   where Phi keeps the lower triangle and halves the diagonal
    (V^T dR V)_ij = (V^T dA V)_ij / (r_i + r_j)
"""

import functools
from collections.abc import Callable
from typing import Any, Final

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float

from nfist_jax.base.arrays import with_numpy_semantics

Matrices = Float[Array, "*batch d d"]
# Up to these sizes a formula, and then a loop over the columns of the whole batch, beats a call for each matrix.
LARGEST_UNROLLED: Final = 4
LARGEST_LOOPED: Final = 16
# Up to this size, that loop is about as quick for a single matrix, and has a fifth of the code to compile.
LARGEST_LOOPED_SINGLE: Final = 64


def namespace(array: Any) -> Any:
    """Return the module that computes on this array: `numpy` for NumPy's, and otherwise `jax.numpy`."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


def iterate(count: int, function: Callable[[Any], Any], state: Any) -> Any:
    """Apply `function` to the state `count` times: in Python if all its arrays are NumPy's, and otherwise in `lax`."""
    if any(namespace(leaf) is jnp for leaf in jax.tree.leaves(state)):
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(count):
        state = function(state)
    return state


def _one_at_a_time(function: Callable[[Array], Any], matrices: Matrices) -> Any:
    if jax.default_backend() == "cpu":
        function = sequential_vmap(function)
        for _ in range(matrices.ndim - 2):
            function = jax.vmap(function)
    return function(matrices)


def _entries(matrices: Matrices) -> list[list[Array]]:
    return [list(jnp.unstack(row, axis=-1)) for row in jnp.unstack(matrices, axis=-2)]


def _from_entries(rows: list[list[Array]]) -> Matrices:
    return jnp.stack([entry for row in rows for entry in row], axis=-1).reshape(*rows[0][0].shape, len(rows), -1)


def _cofactor(rows: list[list[Array]], i: int, j: int) -> Any:
    return (-1) ** (i + j) * _determinant([row[:j] + row[j + 1 :] for row in rows[:i] + rows[i + 1 :]])


def _determinant(rows: list[list[Array]]) -> Any:
    return functools.reduce(jnp.add, (x * _cofactor(rows, 0, j) for j, x in enumerate(rows[0]))) if rows else 1.0


def _equilibrated_rows(matrices: Matrices) -> tuple[list[list[Array]], list[Array]]:
    """Return each row divided by its largest entry, and those scales, so that a determinant stays within range."""
    rows = _entries(jnp.asarray(matrices))
    scales = [jax.lax.stop_gradient(functools.reduce(jnp.maximum, map(jnp.abs, row))) for row in rows]
    return [[entry / scale for entry in row] for row, scale in zip(rows, scales, strict=True)], scales


def matmul(left: Matrices, right: Array) -> Array:
    """Return `left @ right`. For the smallest matrices it is written as a sum, which XLA fuses with its neighbours."""
    if left.shape[-1] > LARGEST_UNROLLED:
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
@with_numpy_semantics
def definite_inverse(matrices: Matrices) -> tuple[Matrices, Array]:
    """Return the inverse and the log-determinant, by Gauss–Jordan elimination.

    The matrices must need no pivoting, as positive definite and triangular ones do not.
    """
    dim = matrices.shape[-1]
    largest = LARGEST_LOOPED_SINGLE if matrices.ndim == 2 else LARGEST_LOOPED
    if dim <= 2 or dim > largest:
        return _inverse(matrices), _log_det(matrices)

    def eliminate(index: Array, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        tableau, log_pivots = state
        is_pivot = (jnp.arange(dim) == index).astype(float)
        pivot = tableau[..., index, index, None]
        row = jnp.where(is_pivot > 0, 1, tableau[..., index, :]) / pivot
        column = jnp.where(is_pivot > 0, -1, tableau[..., index])
        others = tableau * jnp.outer(1 - is_pivot, 1 - is_pivot)
        return others - column[..., None] * row[..., None, :], log_pivots + jnp.log(pivot[..., 0])

    return jax.lax.fori_loop(0, dim, eliminate, (matrices, jnp.zeros(matrices.shape[:-2], matrices.dtype)))


@definite_inverse.defjvp
@with_numpy_semantics
def _definite_inverse_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Any, Any]:
    inverted, log_dets = definite_inverse(*primals)
    (tangent,) = tangents
    inverse_tangent = -matmul(matmul(inverted, tangent), inverted)
    return (inverted, log_dets), (inverse_tangent, jnp.sum(inverted.mT * tangent, axis=(-2, -1)))


def factor_inverse(factors: Matrices) -> Matrices:
    """Invert well-conditioned square roots of covariances, for a whole batch at once."""
    if factors.shape[-1] <= 2:
        return _inverse(factors)
    return matmul(factors.mT, definite_inverse(matmul(factors, factors.mT))[0])


@with_numpy_semantics
def _cholesky_by_columns(matrices: Matrices) -> Matrices:
    def next_column(remainder: Matrices, index: Array) -> tuple[Matrices, Array]:
        column = remainder[..., index] * jax.lax.rsqrt(remainder[..., index, index, None]) * (jnp.arange(dim) >= index)
        return remainder - column[..., None] * column[..., None, :], column

    dim = matrices.shape[-1]
    return jnp.moveaxis(jax.lax.scan(next_column, (matrices + matrices.mT) / 2, jnp.arange(dim))[1], 0, -1)


@jax.custom_jvp
def _inverse(matrices: Matrices) -> Matrices:
    if (dim := matrices.shape[-1]) > 2:
        return _one_at_a_time(jnp.linalg.inv, matrices)
    rows, scales = _equilibrated_rows(matrices)
    return _from_entries(
        [[_cofactor(rows, j, i) / (_determinant(rows) * scales[j]) for j in range(dim)] for i in range(dim)]
    )


@jax.custom_jvp
def _log_det(matrices: Matrices) -> Array:
    if matrices.shape[-1] > 2:
        return _one_at_a_time(lambda matrix: jnp.linalg.slogdet(matrix)[1], matrices)
    rows, scales = _equilibrated_rows(matrices)
    return jnp.log(jnp.abs(_determinant(rows))) + sum(map(jnp.log, scales))


@jax.custom_jvp
def _cholesky(matrices: Matrices) -> Matrices:
    if (dim := matrices.shape[-1]) > LARGEST_UNROLLED:
        return (
            _cholesky_by_columns(matrices) if dim <= LARGEST_LOOPED else _one_at_a_time(jnp.linalg.cholesky, matrices)
        )
    rows = _entries(matrices)
    factor = [[jnp.zeros_like(rows[0][0])] * dim for _ in rows]
    for i, j in zip(*np.tril_indices(dim), strict=True):
        remainder = (rows[i][j] + rows[j][i]) / 2 - sum(factor[i][k] * factor[j][k] for k in range(j))
        factor[i][j] = jnp.sqrt(remainder) if i == j else remainder / factor[j][j]
    return _from_entries(factor)


@jax.custom_jvp
def eigh(matrices: Matrices) -> tuple[Array, Array]:
    """Return eigenvalues and eigenvectors with zero derivative, since the true one is infinite at repeated values."""
    return _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrices)


def symmetric_root(matrices: Any) -> Any:
    """Return the symmetric square root of positive semidefinite matrices."""
    return _root.fun(matrices) if namespace(matrices) is np else _root(matrices)


@jax.custom_jvp
@with_numpy_semantics
def _root(matrices: Matrices) -> Matrices:
    xp = namespace(matrices)
    values, vectors = np.linalg.eigh(matrices) if xp is np else eigh(matrices)
    floor = (1e-18 if xp is np else 1e-12) * values[..., -1:]
    return (vectors * xp.sqrt(xp.maximum(values, floor))[..., None, :]) @ vectors.mT


@with_numpy_semantics
def _cholesky_jvp(tangent: Matrices, factor: Matrices, matrices: Matrices) -> Matrices:
    whitener = definite_inverse(factor)[0]
    whitened = matmul(matmul(whitener, tangent + tangent.mT), whitener.mT) / 2
    return matmul(factor, jnp.tril(whitened) - whitened * jnp.eye(whitened.shape[-1]) / 2)


@with_numpy_semantics
def _root_jvp(tangent: Matrices, root: Matrices, matrices: Matrices) -> Matrices:
    values, vectors = eigh(root)
    return vectors @ (vectors.mT @ tangent @ vectors / (values[..., None] + values[..., None, :])) @ vectors.mT


@eigh.defjvp
def _eigh_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Any, Any]:
    decomposition = eigh(*primals)
    return decomposition, jax.tree.map(jnp.zeros_like, decomposition)


_inverse.defjvps(with_numpy_semantics(lambda tangent, result, _: -matmul(matmul(result, tangent), result)))
_log_det.defjvps(lambda tangent, _, matrices: jnp.sum(_inverse(matrices).mT * tangent, axis=(-2, -1)))
_cholesky.defjvps(_cholesky_jvp)
_root.defjvps(_root_jvp)
