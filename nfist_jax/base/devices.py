"""Spreading work over devices: tasks in training, and particles in a large rollout."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Times

AXIS = "batch"


def _mesh(devices: list[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def replicated(tree: Any) -> Any:
    """Host arrays, the same in every process, as a copy on each device."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    everywhere = NamedSharding(_mesh(jax.devices()), PartitionSpec())
    return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(everywhere, np.asarray(leaf)), tree)


def shared_out(batch: Array) -> Array:
    """Inside a jit, give each device of each process its share of the first axis."""
    if jax.device_count() == 1:
        return batch
    return jax.lax.with_sharding_constraint(batch, NamedSharding(_mesh(jax.devices()), PartitionSpec(AXIS)))


def over_devices(rollout: Callable[..., Any], task: Any, flow: Any, x: Points, times: Times) -> Any:
    """Run `rollout` with the particles shared among this process's devices. Its results have them on axis 1."""
    devices, whole = jax.local_devices(), PartitionSpec()
    if len(devices) == 1:
        return rollout(task, flow, x, times)
    specs = whole, whole, PartitionSpec(AXIS), whole
    spread = jax.shard_map(
        rollout, mesh=_mesh(devices), in_specs=specs, out_specs=PartitionSpec(None, AXIS), check_vma=False
    )
    padded = jnp.pad(x, [(0, -len(x) % len(devices)), (0, 0)], mode="edge")
    return jax.tree.map(lambda leaf: leaf[:, : len(x)], spread(task, flow, padded, times))
