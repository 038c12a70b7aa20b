"""Sharding work over devices: tasks in training, and particles in a large rollout."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from nfist_jax.base.arrays import Points, is_concrete

AXIS = "batch"


def _mesh(devices: list[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def replicated(tree: Any) -> Any:
    """Copy host arrays, which must be the same in every process, to each device."""
    if jax.device_count() == 1:
        return jax.device_put(tree)
    everywhere = NamedSharding(_mesh(jax.devices()), PartitionSpec())
    return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(everywhere, np.asarray(leaf)), tree)


def shard_batch(batch: Array) -> Array:
    """Shard the first axis over all the devices of all processes. Call it inside a `jit`."""
    if jax.device_count() == 1:
        return batch
    return jax.lax.with_sharding_constraint(batch, NamedSharding(_mesh(jax.devices()), PartitionSpec(AXIS)))


def wait_for_all_processes(name: str) -> None:
    """Return once every process has got this far."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def is_uncommitted(tree: Any) -> bool:
    """Return whether the arrays are concrete, and their caller has left the choice of device to JAX."""
    leaves = jax.tree.leaves(tree)
    has_no_device = is_concrete(leaves) and not any(getattr(leaf, "committed", False) for leaf in leaves)
    return has_no_device and jax.sharding.get_abstract_mesh().empty


def shard_rows(x: Points) -> Points:
    """Shard the rows over this process's devices if they divide evenly."""
    devices = jax.local_devices()
    divides_evenly = len(devices) > 1 and len(x) % len(devices) == 0
    return jax.device_put(x, NamedSharding(_mesh(devices), PartitionSpec(AXIS))) if divides_evenly else x


def row_sharding(x: Points) -> NamedSharding | None:
    """Return how the rows are sharded, or `None` if they are not or that cannot be seen."""
    sharding = x.sharding if is_concrete(x) else jax.typeof(x).sharding
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def with_auto_sharding(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `function`, and under a `vmap` over an explicit mesh let the compiler choose the shardings.

    JAX's own rules for explicit sharding refuse most reshapes.
    """
    leaves, structure = jax.tree.flatten((args, kwargs))
    traced = {index: leaf for index, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    shardings = [jax.typeof(leaf).sharding for leaf in traced.values()]
    mesh = next((sharding.mesh for sharding in shardings if sharding.mesh.explicit_axes), None)
    if mesh is None or any(any(sharding.spec) for sharding in shardings):
        return function(*args, **kwargs)

    def call(traced: dict[int, Any]) -> Any:
        args, kwargs = jax.tree.unflatten(structure, [traced.get(index, leaf) for index, leaf in enumerate(leaves)])
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(traced)


def map_over_shards(
    function: Callable[[Any, Points], Any], sharding: NamedSharding | None, axis: int, shared: Any, x: Points
) -> Any:
    """Return `function(shared, x)`, with each device working on its own rows. The results have the rows on `axis`."""
    if sharding is None:
        return function(shared, x)
    out_specs = PartitionSpec(*[None] * axis, *sharding.spec)
    in_specs = PartitionSpec(), sharding.spec
    return jax.shard_map(function, mesh=sharding.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False)(
        shared, x
    )
