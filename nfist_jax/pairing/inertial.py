"""A bridge with momentum pairs its ends as a first-order one does, in the axes of its `endpoint_matrices`."""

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
from nfist_jax.streams.bridges import Bridges, Normals
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import mapped, unmapped


def _mapped_law(law: Measure, matrix: Any) -> Measure:
    if isinstance(law, Cloud):
        return law._replace(points=law.points @ matrix.T)
    mixture = as_mixture(law)
    return unchecked_mixture(mixture.weights, *mapped(Normals(mixture.means, mixture.covs), matrix))


def of_first_order(task: Task) -> Task:
    """The bridge that has the same cost and the same pairs. Outside a trace it is in float64, on the host."""
    if task.order == 1:
        return task
    if not is_tracing():
        laws = [law if isinstance(law, Cloud) else host_mixture(law) for law in task.laws()]
        task = jax.tree.map(as_float64, task.with_laws(laws))
    maps = task._dynamics().endpoint_matrices(task.initial.dim)
    return task.with_laws([*map(_mapped_law, task.laws(), maps)])._replace(order=1)


def _as_read(task: Task, read: Task) -> Task:
    """With its clouds as they were `read` in `of_first_order`."""
    maps = map(inverse, task._dynamics().endpoint_matrices(task.initial.dim))
    laws = zip(task.laws(), read.laws(), maps, strict=True)
    return task.with_laws([_mapped_law(*new) if isinstance(old, Cloud) else old for old, *new in laws])


def _as_one_block(streams: Streams) -> Bridges:
    """In the task's own axes, from zero."""
    xp, dim, first = namespace(streams.origin), len(streams.origin), 0
    basis, parts = xp.eye(dim) if streams.basis is None else streams.basis, []
    for block in streams.leg_blocks(0):
        rows = basis[first : (first := first + np.prod(block.shape[1:]))].reshape(*block.shape[1:], dim)
        means = (xp.einsum("kbr,bri->ki", end.means, rows) for end in block[:2])
        matrices = (rows.mT @ each @ rows for each in (block.start.covs, block.end.covs, block.cross))
        parts.append([*means, *(each.sum(axis=1) for each in matrices)])
    early, late, before, after, cross = (functools.reduce(xp.add, each)[:, None] for each in zip(*parts, strict=True))
    return Bridges(Normals(streams.origin + early, before), Normals(streams.origin + late, after), cross)


def with_momentum(streams: Streams, dynamics: Dynamics) -> Streams:
    """From the closed-form streams of `of_first_order`."""
    block = jax.tree.map(lambda leaf: leaf[None], unmapped(_as_one_block(streams), dynamics))
    return streams._replace(blocks=(block,), origin=0 * streams.origin, basis=None)


def in_order_of(task: Task, read: Task, streams: Streams) -> tuple[Task, Streams]:
    """The way back from `of_first_order` on the host, for the task as it was `read` there and for its streams."""
    if task.order == 1:
        return read, streams
    return _as_read(on_host(task), read), with_momentum(streams, jax.tree.map(as_float64, task._dynamics()))
