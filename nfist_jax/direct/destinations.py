"""Where a population with a free end may be heading: the local minima of its terminal cost plus the trip's."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from nfist_jax.base.arrays import Points, Scalar, floats
from nfist_jax.base.compiling import brief
from nfist_jax.measures import Mixture
from nfist_jax.measures.mixture import mixture_of
from nfist_jax.objective.task_side import Agents, control_curvature, joining, total
from nfist_jax.problems.task import Task


class Tuning(NamedTuple):
    # The scouts start from one to this many of the population's spreads away, and slide downhill.
    scouts: int = 512
    reach: float = 60.0
    steps: int = 60
    most: int = 24
    # A minimum is kept if it is within this many times the noise, or the choice that a std's start gives, of the best.
    dearer: float = 6.0


TUNING = Tuning()


def scouted(task: Task, curvature: Scalar, count: int = TUNING.scouts) -> tuple[Points, Array, Array]:
    """Where scouts come to rest, the cost of ending there, and its curvature over that of the trip alone."""
    start, random = task.initial.moments(), np.random.default_rng(0)
    spread = jnp.sqrt(jnp.mean(start.axis_std() ** 2) + 2 * task.noise())
    ways = jnp.asarray(random.normal(size=(count, start.dim)) / np.sqrt(start.dim), float)
    x = start.mean + spread * ways * jnp.geomspace(1, TUNING.reach, count)[:, None]
    if (known := task.target or task._wells_law()) is not None:
        wells = getattr(known, "means", known.centre()[None])
        x = wells[np.arange(count) % len(wells)] + 0 * x
    crowd = start.mean + spread * ways[:8]
    others = Agents(crowd, jnp.zeros(len(crowd)), crowd) if task.is_coupled("terminal") else None
    ending = joining(task, None, others, start.mean)
    stiffness = curvature / task.horizon

    def height(x: Array) -> Array:
        return total(ending(Agents(x, jnp.zeros(()), x))) + stiffness * jnp.sum((x - start.mean) ** 2) / 2

    def slide(_: int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, cost, gradient, stride = state
        trial = x - stride[:, None] * gradient / (jnp.linalg.norm(gradient, axis=1, keepdims=True) + 1e-30)
        found = trial, *jax.vmap(jax.value_and_grad(height))(trial), 1.5 * stride
        kept = x, cost, gradient, stride / 2
        return tuple(jnp.where(found[1] < cost, new.T, old.T).T for new, old in zip(found, kept, strict=True))

    blank = x, jnp.full(count, jnp.inf), 0 * x, jnp.full(count, spread / 4)
    x, costs, *_ = jax.lax.fori_loop(0, TUNING.steps, slide, blank)
    nudges = 0.3 * spread * ways / jnp.linalg.norm(ways, axis=1, keepdims=True)
    bends = jax.vmap(jax.vmap(height))(jnp.stack([x + nudges, x - nudges])).sum(axis=0) - 2 * costs
    return x, costs / stiffness, jnp.clip(jnp.nan_to_num(bends / (0.3 * spread) ** 2 / stiffness), 1, 100)


_scouted = brief(scouted)


def destinations(task: Task, start: Mixture) -> Mixture:
    """A mixture with a component at each minimum that some of the population may prefer."""
    places, costs, curvatures = map(
        floats, _scouted(task._only("terminal"), control_curvature(task._only("drift", "running")))
    )
    variance = start.variances.mean() + start.weights @ np.mean((start.means - start.middle) ** 2, axis=1)
    noise = float(task.gamma) * float(task.horizon)
    order, kept = np.argsort(np.nan_to_num(costs, nan=np.inf)), list[int]()
    for index in order:
        apart = np.linalg.norm(places[kept] - places[index], axis=1)
        allowance = TUNING.dearer * (2 * noise + variance**0.5 * apart[0]) if kept else np.inf
        if len(kept) < TUNING.most and np.all(apart**2 > variance / 4) and costs[index] - costs[order[0]] < allowance:
            kept.append(index)
    temperature = 2 * noise + np.sqrt(variance * np.mean((places[kept] - start.middle) ** 2)) + 1e-30
    weights, curvature = np.exp((costs[kept[0]] - costs[kept]) / temperature) + 0.02, np.median(curvatures[kept])
    variances = start.weights @ start.variances / curvature**2 + 2 * noise / curvature
    return mixture_of(weights / weights.sum(), places[kept], np.tile(variances, (len(kept), 1)))
