"""A fit's unknowns as one vector: the floating numbers of the drift's `params`, and then the log of gamma."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.linalg import namespace
from nfist_jax.problems.custom import Problem
from nfist_jax.problems.field import Basis

Unknowns = Float[Any, " p"]
# A gamma of zero has no logarithm.
LEAST_GAMMA = 1e-30


def _is_fixed(node: Any) -> bool:
    return isinstance(node, Basis)


def _is_learnt(leaf: Any) -> bool:
    return not _is_fixed(leaf) and jax.dtypes.issubdtype(leaf.dtype, np.floating)


def learnt_leaves(params: Any) -> dict[str, Any]:
    """By the names that a user would reach them by, in the order of the unknowns."""
    leaves = jax.tree.leaves_with_path(params, _is_fixed)
    return {f"params{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves if _is_learnt(leaf)}


def with_leaves(params: Any, leaves: Sequence[Any]) -> Any:
    """With these in the place of the `learnt_leaves`."""
    given = iter(leaves)
    return jax.tree.map(lambda leaf: next(given) if _is_learnt(leaf) else leaf, params, is_leaf=_is_fixed)


def unknowns_of(params: Any, gamma: Any) -> np.ndarray:
    numbers = [as_float64(leaf).ravel() for leaf in learnt_leaves(params).values()]
    return np.concatenate([*numbers, [np.log(max(float(gamma), LEAST_GAMMA))]])


def with_unknowns(task: Problem, unknowns: Any) -> Problem:
    """It takes NumPy's arrays or JAX's."""
    xp, old = namespace(unknowns), learnt_leaves(task.params).values()
    pieces = xp.split(unknowns, np.cumsum([leaf.size for leaf in old], dtype=int))
    leaves = [piece.reshape(leaf.shape) for piece, leaf in zip(pieces, old, strict=False)]
    return task._replace(params=with_leaves(task.params, leaves), gamma=xp.exp(unknowns[-1]))
