"""Streams between mixtures, with no descent: a closed-form bridge for each pair of components, weighed by Sinkhorn."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfist_jax.base.arrays import Scalar, safe_log
from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES
from nfist_jax.measures import Measure
from nfist_jax.measures.mixture import as_mixture
from nfist_jax.pairing.inertial import of_first_order, with_momentum
from nfist_jax.pairing.layout import Layout, Leg, picked
from nfist_jax.pairing.plans import sinkhorn, sparse
from nfist_jax.problems.task import Task
from nfist_jax.streams.bridges import Normals, optimal_bridges, softened
from nfist_jax.streams.flow import Streams

MOST_STREAMS = 224
# With n Gauss-Hermite nodes, the pieces' spread over their width is n times this. Their sum is then the whole to 1e-6.
FINENESS = 0.15
# A component is cut along an axis if the odds of its destinations change by this much over one standard deviation.
LEAST_TILT = 0.3
# Components that overlap already blur the plan, so it is made colder than the noise alone would make it.
COOLING = 0.5
TRACED_ROUNDS = 40


class Side(NamedTuple):
    """One end's components, block by block. If they are pieces, `parents` says which component each was cut from."""

    weights: np.ndarray
    blocks: tuple[Normals, ...]
    parents: np.ndarray | None = None


def _every_pair(start: Side, end: Side) -> tuple[Normals, Normals]:
    rows, columns = np.indices((len(start.weights), len(end.weights))).reshape(2, -1)
    return picked(start.blocks, rows)[0], picked(end.blocks, columns)[0]


def pair_costs(start: Side, end: Side, noise: float) -> np.ndarray:
    """The cost of each pair's bridge in the first block, a row at a time, which bounds the memory."""
    rows = (picked(start.blocks, [row])[0] for row in range(len(start.weights)))
    return np.stack([optimal_bridges(row, end.blocks[0], noise).costs(noise) for row in rows])


def partings_along(tilts: np.ndarray, masses: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """A component's own axes, as long as its std, along which its points choose between destinations.

    It sends these `masses` to them, and `tilts` are the gradients of their log-odds in a point's place.
    """
    factor, shares = np.linalg.cholesky(cov), masses / masses.sum()
    _, sizes, axes = np.linalg.svd(np.sqrt(shares)[:, None] * (tilts - shares @ tilts) @ factor, full_matrices=False)
    return axes[sizes > max(LEAST_TILT, sizes[0] / 4)] @ factor.T


def partings_of(side: Side, other: Normals, plan: np.ndarray, noise: float, width: float) -> list[np.ndarray]:
    """Of each component, with no drift. The `plan` sends them to the `other` Gaussians, whose std is about `width`."""
    return [
        partings_along(other.means[:, 0] / (2 * noise + width * np.sqrt(np.trace(cov) / len(cov))), row, cov)
        for cov, row in zip(side.blocks[0].covs[:, 0], plan, strict=True)
    ]


def cut(side: Side, partings: Sequence[np.ndarray], budget: int) -> Side:
    """The same law in narrower pieces, on a Gauss–Hermite lattice. A piece can then go its own way."""
    cuts = [len(axes) for axes in partings]
    count = next((n for n in range(COMPONENTS, 3, -1) if sum(n**each for each in cuts) <= budget), 0)
    if not count:
        return side if max(cuts) <= 1 else cut(side, [axes[: max(cuts) - 1] for axes in partings], budget)
    nodes, masses = np.polynomial.hermite_e.hermegauss(count)
    share, pieces = FINENESS * count / (1 + FINENESS * count), []
    for parent, (weight, (mean,), (cov,), axes) in enumerate(zip(side.weights, *side.blocks[0], partings, strict=True)):
        for index in map(list, itertools.product(range(count), repeat=len(axes))):
            if (mass := np.prod(masses[index] / masses.sum())) > 1e-8:
                pieces.append(
                    (weight * mass, mean + share**0.5 * nodes[index] @ axes, cov - share * axes.T @ axes, parent)
                )
    weights, means, covs, parents = map(np.array, zip(*pieces, strict=True))
    return Side(weights / weights.sum(), (Normals(means[:, None], covs[:, None]), *side.blocks[1:]), parents)


def in_pieces(start: Side, end: Side, noise: float, budgets: Sequence[int | None]) -> tuple[Side, Side]:
    """Both ends, with each wide component cut by where its parts go."""
    if (
        len(start.weights) == len(end.weights) == 1
        or start.blocks[0].means.shape[1] > 1
        or start.blocks[0].means.shape[2] > 32
    ):
        return start, end
    plan = sinkhorn(pair_costs(start, end, noise), start.weights, end.weights, 2 * noise)
    thrift = min(1, (DENSE_AXES / start.blocks[0].means.shape[2]) ** 2)
    early, late = (int(thrift * (MOST_STREAMS // 2 if budget is None else budget)) for budget in budgets)

    def towards(side: Side, other: Normals, plan: np.ndarray, budget: int) -> Side:
        return cut(side, partings_of(side, other, plan, noise, np.sqrt(np.linalg.eigvalsh(other.covs).mean())), budget)

    return towards(start, end.blocks[0], plan, early), towards(end, start.blocks[0], plan.T, late)


def paired(start: Side, end: Side, noise: float, most: int = MOST_STREAMS) -> tuple[Leg, np.ndarray, np.ndarray]:
    """The streams, and the component that each starts and ends on."""
    plan = sinkhorn(pair_costs(start, end, noise), start.weights, end.weights, COOLING * 2 * noise, rounds=100)
    plan = sparse(plan, start.weights, end.weights, most)
    rows, columns = np.nonzero(plan)
    return Leg(plan[rows, columns], picked(start.blocks, rows), picked(end.blocks, columns)), rows, columns


def soft_side(start: Side, end: Side, noise: float, weight: float) -> Side:
    """Where a soft target leaves each component of the start, for each of its own: a Gaussian and a share."""
    early, late = _every_pair(start, end)
    reached, divergences = softened(early, late, noise, weight)
    costs = optimal_bridges(early, reached, noise).costs(noise) + weight * divergences
    plan = sinkhorn(costs.reshape(len(start.weights), -1), start.weights, end.weights, 2 * noise, 300, (None, weight))
    shares = plan / plan.sum(axis=0, keepdims=True).clip(1e-300)
    means, covs = (leaf.reshape(*plan.shape, *leaf.shape[1:]) for leaf in reached)
    merged = np.einsum("ij,ij...->j...", shares, means)
    scatter = covs + (means - merged)[..., None] * (means - merged)[..., None, :]
    rest = (softened(*pair, noise, weight)[0] for pair in zip(start.blocks[1:], end.blocks[1:], strict=True))
    weights = plan.sum(axis=0) / plan.sum()
    blocks = Normals(merged, np.einsum("ij,ij...->j...", shares, scatter)), *rest
    return Side(weights[weights > 1e-9], picked(blocks, weights > 1e-9))


def _traced_side(measure: Measure, origin: jax.Array, *, is_dense: bool) -> tuple[jax.Array, Normals]:
    mixture = as_mixture(measure)
    return safe_log(mixture.normalised_weights()), Layout(None, mixture.dim * is_dense).blocks(mixture.moved(-origin))[
        0
    ]


def one_pass(task: Task) -> Streams:
    """Every pair of a bridge's components, in JAX: feasible, differentiable, and exact for two Gaussians."""
    if task.order == 2:
        origin = jax.lax.stop_gradient(task._centre())
        return with_momentum(one_pass(of_first_order(task.moved(-origin) or task)), task._dynamics()).moved(origin)
    (initial, target), noise = task.laws(), task.noise()
    weight = None if task.kl_weight is None else task.kl_weight * task.horizon
    origin = jax.lax.stop_gradient(initial.reference_point())
    is_dense = any(getattr(end, "cov", None) is not None for end in (initial, target))
    (rows, start), (columns, end) = (_traced_side(each, origin, is_dense=is_dense) for each in (initial, target))
    early, late = (
        picked((side,), index)[0]
        for side, index in zip((start, end), np.indices((len(rows), len(columns))).reshape(2, -1), strict=True)
    )
    late, divergences = (late, 0.0) if weight is None else softened(early, late, noise, weight)
    bridges = optimal_bridges(early, late, noise)
    own_costs = bridges.costs(noise)
    costs = (own_costs if weight is None else own_costs + weight * divergences).reshape(len(rows), -1)
    if weight is not None:
        # Each component of the start chooses by itself, which is feasible since the end is free.
        plan = jnp.exp(rows[:, None] + jax.nn.log_softmax(columns - costs / (2 * noise + weight), axis=1))
    else:
        plan = _traced_plan(costs, rows, columns, noise)
    log_weights, blocks, own_costs = jax.tree.map(
        lambda leaf: leaf[None], (safe_log(plan.ravel()), (bridges,), own_costs)
    )
    return Streams(log_weights, blocks, own_costs, jnp.array([0.0, 1.0]), noise, origin, None)


def _traced_plan(costs: jax.Array, rows: jax.Array, columns: jax.Array, noise: Scalar) -> jax.Array:
    if 1 in costs.shape:
        return jnp.exp(rows[:, None] + columns)
    plan = sinkhorn(costs, jnp.exp(rows), jnp.exp(columns), jnp.maximum(2 * noise, 0.02 * costs.std()), TRACED_ROUNDS)
    # What the scaling has left unsent is shared out in proportion, so that both ends are exact.
    plan = plan * jnp.minimum(jnp.exp(rows) / (plan.sum(axis=1) + 1e-12), 1)[:, None] * (1 - 1e-5)
    unsent, unmet = jnp.exp(rows) - plan.sum(axis=1), jnp.exp(columns) - plan.sum(axis=0)
    return plan + jnp.outer(unsent, unmet) / unsent.sum()
