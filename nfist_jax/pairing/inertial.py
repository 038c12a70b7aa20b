"""A bridge with momentum, reduced to a first-order one by a linear map of each end.

With the dynamics' `endpoint_matrices` A and B, going from the state a to the state b in the time T costs

    |B b - A a|^2 / 2 T,

which is the first-order cost from A a to B b. So the two bridges have the same cost and the same pairs.
"""

import functools
from typing import Any

import jax
import numpy as np

from nfist_jax.base.arrays import as_float64, on_host
from nfist_jax.base.linalg import inverse, namespace
from nfist_jax.base.tracing import is_tracing
from nfist_jax.dynamics import Dynamics
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.host import host_mixture
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture
from nfist_jax.problems.task import Task
from nfist_jax.streams.bridges import Bridges, Gaussians
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import inertial_bridges_from, transform_gaussians


def _mapped_law(law: Measure, matrix: Any) -> Measure:
    """Return the law of `matrix @ x`."""
    if isinstance(law, Cloud):
        return law._replace(points=law.points @ matrix.T)
    mixture = as_mixture(law)
    return unchecked_mixture(mixture.weights, *transform_gaussians(Gaussians(mixture.means, mixture.covs), matrix))


def first_order_bridge(task: Task) -> Task:
    """Return the first-order bridge with the same cost and pairs. Outside a trace it is in float64, on the host."""
    if task.order == 1:
        return task
    if not is_tracing():
        laws = [law if isinstance(law, Cloud) else host_mixture(law) for law in task.laws()]
        task = jax.tree.map(as_float64, task.with_laws(laws))
    matrices = task._dynamics().endpoint_matrices(task.initial.dim)
    return task.with_laws([*map(_mapped_law, task.laws(), matrices)])._replace(order=1)


def _with_clouds_of(task: Task, first_order: Task) -> Task:
    """Replace each of the task's clouds by the law that stands for it in `first_order`, mapped back."""
    inverses = map(inverse, task._dynamics().endpoint_matrices(task.initial.dim))
    laws = zip(task.laws(), first_order.laws(), inverses, strict=True)
    return task.with_laws([_mapped_law(new, matrix) if isinstance(old, Cloud) else old for old, new, matrix in laws])


def _as_one_block(streams: Streams) -> Bridges:
    """Return the first leg's bridges as one dense block, in the task's own axes and about a zero origin."""
    xp, dim = namespace(streams.origin), len(streams.origin)
    basis = xp.eye(dim) if streams.basis is None else streams.basis
    terms, first_axis = [], 0
    for block in streams.leg_blocks(0):
        axis_count = np.prod(block.shape[1:])
        rows = basis[first_axis : first_axis + axis_count].reshape(*block.shape[1:], dim)
        first_axis += axis_count
        means = [xp.einsum("kbr,bri->ki", end.means, rows) for end in (block.start, block.end)]
        covs = [(rows.mT @ cov @ rows).sum(axis=1) for cov in (block.start.covs, block.end.covs, block.cross)]
        terms.append([*means, *covs])
    totals = (functools.reduce(xp.add, each)[:, None] for each in zip(*terms, strict=True))
    start_means, end_means, start_covs, end_covs, cross = totals
    start, end = Gaussians(streams.origin + start_means, start_covs), Gaussians(streams.origin + end_means, end_covs)
    return Bridges(start, end, cross)


def inertial_streams(streams: Streams, dynamics: Dynamics) -> Streams:
    """Return the streams with momentum that match the closed-form streams of the first-order bridge."""
    block = jax.tree.map(lambda leaf: leaf[None], inertial_bridges_from(_as_one_block(streams), dynamics))
    return streams._replace(blocks=(block,), origin=0 * streams.origin, basis=None)


def restore_order(task: Task, first_order: Task, streams: Streams) -> tuple[Task, Streams]:
    """Undo `first_order_bridge` on the host, for that bridge (whose clouds may have been thinned) and its streams."""
    if task.order == 1:
        return first_order, streams
    dynamics = jax.tree.map(as_float64, task._dynamics())
    return _with_clouds_of(on_host(task), first_order), inertial_streams(streams, dynamics)
