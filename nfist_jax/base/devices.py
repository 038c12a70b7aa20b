"""Spreading work over devices: tasks in training, and particles in a large rollout."""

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


def wait_for_all(name: str) -> None:
    """Return once every process has got this far."""
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)


def is_unplaced(tree: Any) -> bool:
    """Whether the arrays are concrete, and their caller has left the choice of device to JAX."""
    leaves = jax.tree.leaves(tree)
    is_free = is_concrete(leaves) and not any(getattr(leaf, "committed", False) for leaf in leaves)
    return is_free and jax.sharding.get_abstract_mesh().empty


def spread_out(x: Points) -> Points:
    """The rows, shared among this process's devices if they divide evenly."""
    devices = jax.local_devices()
    is_even = len(devices) > 1 and len(x) % len(devices) == 0
    return jax.device_put(x, NamedSharding(_mesh(devices), PartitionSpec(AXIS))) if is_even else x


def row_sharding(x: Points) -> NamedSharding | None:
    """How the rows are shared among devices, if they are and that can be seen."""
    sharding = x.sharding if is_concrete(x) else jax.typeof(x).sharding
    if not isinstance(sharding, NamedSharding) or not sharding.spec or sharding.spec[0] is None:
        return None
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


def with_free_layout(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Under a `vmap` over an explicit mesh, the compiler lays out the work. JAX's own rules refuse most reshapes."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    traced = {place: leaf for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    shardings = [jax.typeof(leaf).sharding for leaf in traced.values()]
    mesh = next((each.mesh for each in shardings if each.mesh.explicit_axes), None)
    if mesh is None or any(any(each.spec) for each in shardings):
        return function(*args, **kwargs)

    def call(traced: dict[int, Any]) -> Any:
        args, kwargs = jax.tree.unflatten(structure, [traced.get(place, leaf) for place, leaf in enumerate(leaves)])
        return function(*args, **kwargs)

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(traced)


def by_rows(function: Callable[[Any, Points], Any], rows: NamedSharding | None, axis: int, rest: Any, x: Points) -> Any:
    """`function(rest, x)`, with each device working on its own rows. The results have the rows on `axis`."""
    if rows is None:
        return function(rest, x)
    results = PartitionSpec(*[None] * axis, *rows.spec)
    specs = PartitionSpec(), rows.spec
    return jax.shard_map(function, mesh=rows.mesh, in_specs=specs, out_specs=results, check_vma=False)(rest, x)
