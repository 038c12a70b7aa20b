"""The numbers of a task, which are the tokens of a network that uses none of the problem's symmetries."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from nfist_jax.base.arrays import is_key
from nfist_jax.measures import Gaussian
from nfist_jax.problems.task import Task

# For each number that varies within a family: its index in `flat_numbers`, and its mean and std over the family.
VaryingNumbers = tuple[tuple[int, float, float], ...]


def named_numbers(task: Task) -> dict[str, Array]:
    """Return every array in the task, by its path. A Gaussian's std is listed for each axis, however it was given."""
    with_axis_stds = {
        name: law._replace(std=jnp.broadcast_to(law.std, law.mean.shape))
        for name, law in task.named_laws().items()
        if isinstance(law, Gaussian) and law.std is not None
    }
    leaves = jax.tree.leaves_with_path(task._replace(**with_axis_stds))
    arrays = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    # A clearance acts only on solids, which the networks with couplings never read.
    arrays.pop("clearance", None)
    return {
        name: jnp.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf, float) for name, leaf in arrays.items()
    }


def flat_numbers(task: Task) -> Float[Array, " count"]:
    """Return all the task's numbers as one vector."""
    return jnp.concatenate([jnp.ravel(leaf) for leaf in named_numbers(task).values()])


def standardised_numbers(task: Task, varying: VaryingNumbers) -> Float[Array, " count"]:
    """Return the numbers that vary within the task's family, standardised. If none varies, it is a single zero."""
    varying = varying or ((0, 0.0, float("inf")),)
    indices, means, stds = map(jnp.array, zip(*varying, strict=True))
    return (flat_numbers(task)[indices] - means) / stds
