"""A fit's unknowns as one vector: the floating numbers of the drift's `params`, and then the log of gamma.

All the unknowns but the last are called the *parameters*.
"""

from collections.abc import Sequence
from typing import Any, Final

import jax
import numpy as np
from jaxtyping import Float

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.linalg import namespace
from nfist_jax.problems.smooth_drift import FieldBasis
from nfist_jax.problems.user_problem import Problem

UnknownVector = Float[Any, " p"]
# This stands in for a gamma of zero, which has no logarithm. Float32 can still hold it.
LEAST_LOGGED_GAMMA: Final = 1e-30


def _is_basis(node: Any) -> bool:
    return isinstance(node, FieldBasis)


def _is_learnt(leaf: Any) -> bool:
    """Return whether a leaf of `params` is learnt. Integers are not, and nor is the basis of a smooth field."""
    return not _is_basis(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.floating)


def learnt_leaves(params: Any) -> dict[str, Any]:
    """Return the leaves that are learnt, in the order of the unknowns, under names such as `params['rate']`."""
    leaves = jax.tree.leaves_with_path(params, _is_basis)
    return {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves if _is_learnt(leaf)}


def with_learnt_leaves(params: Any, leaves: Sequence[Any]) -> Any:
    """Return `params` with these `leaves` in place of its `learnt_leaves`."""
    remaining = iter(leaves)
    return jax.tree.map(lambda leaf: next(remaining) if _is_learnt(leaf) else leaf, params, is_leaf=_is_basis)


def pack_unknowns(params: Any, gamma: Any) -> np.ndarray:
    """Return the vector of unknowns, in float64."""
    parameters = [as_float64(leaf).ravel() for leaf in learnt_leaves(params).values()]
    log_gamma = np.log(max(float(gamma), LEAST_LOGGED_GAMMA))
    return np.concatenate([*parameters, [log_gamma]])


def with_unknowns(task: Problem, unknowns: UnknownVector) -> Problem:
    """Return the task with the params and the gamma that the `unknowns` hold, as NumPy's arrays or JAX's."""
    xp = namespace(unknowns)
    old_leaves = learnt_leaves(task.params).values()
    *pieces, _ = xp.split(unknowns, np.cumsum([leaf.size for leaf in old_leaves], dtype=int))
    leaves = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, old_leaves, strict=True)]
    return task._replace(params=with_learnt_leaves(task.params, leaves), gamma=xp.exp(unknowns[-1]))
