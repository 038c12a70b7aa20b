"""How streams follow a task's laws when those change. It is pure, and differentiable in the new laws."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from nfist_jax.base import linalg
from nfist_jax.base.arrays import Scalar, safe_log
from nfist_jax.base.linalg import matmul
from nfist_jax.base.tuning import EM_STEPS, NEWTON_STEPS
from nfist_jax.dynamics import Dynamics
from nfist_jax.measures import Cloud, Gaussian, Measure, Mixture
from nfist_jax.measures.em import run_em
from nfist_jax.measures.gaussian import unchecked_gaussian
from nfist_jax.measures.mixture import as_mixture, unchecked_mixture
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.curves import Curves
from nfist_jax.streams.ends import Ties, balanced, ends_of, ties_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import bridges_under

# The nats by which streams that have followed a task may miss its laws. That is about twice the misplaced mass.
MOST_MISFIT = 0.01
REFIT_STEPS = 3
# For each block, the maps `[shift | matrix]` that take the streams' old ends to their new ones; and the weights' gain.
Change = tuple[list[Float[Array, "k b r 1+r"]], Float[Array, " k"]]


def refitted(old: Measure, new: Measure, steps: int = REFIT_STEPS) -> Measure:
    """`new` itself, or for a cloud, the `old` mixture moved onto it by some steps of EM."""
    if not isinstance(new, Cloud):
        return new
    mixture, shares, count = as_mixture(old), new.normalised_weights(), 1 / jnp.sum(new.normalised_weights() ** 2)
    centre, trust = shares @ new.points, (new.dim + 2) / count

    def prior(fit: Mixture, _: Array) -> Mixture:
        """Each covariance also counts some points' worth of its old self."""
        masses = fit.weights[:, None, None]
        return fit._replace(cov=(masses * fit.cov + trust * mixture.covs) / (masses + trust))

    first = unchecked_mixture(mixture.normalised_weights(), mixture.means - mixture.overall_mean, mixture.covs)
    fit = run_em(first, new.points - centre, shares, steps, prior).moved(centre)
    return unchecked_gaussian(fit.means[0], cov=fit.cov[0]) if isinstance(old, Gaussian) else fit


def stretched(old: Measure, new: Measure) -> Measure:
    """For a cloud, `old` with its mean and its std on each axis. EM would take many steps to get there."""
    if not isinstance(new, Cloud) or isinstance(old, Gaussian):
        return old
    mixture = as_mixture(old)
    was, now = mixture.moments(), new.moments()
    ratios = (now.axis_std() / was.axis_std())[None]
    means = now.mean[None] + ratios * (mixture.means - was.mean[None])
    return unchecked_mixture(mixture.normalised_weights(), means, mixture.covs * (ratios.T * ratios)[None])


def with_one_set_of_weights(olds: Sequence[Measure], clouds: Sequence[Measure]) -> list[Measure]:
    """For the two ends of the same streams. Where no two share an end, weights cannot follow each cloud apart."""

    def improve(laws: list[Any]) -> list[Any]:
        first, last = (as_mixture(refitted(law, cloud, 1)) for law, cloud in zip(laws, clouds, strict=True))
        return [law._replace(weights=(first.weights + last.weights) / 2) for law in (first, last)]

    return linalg.iterate(EM_STEPS, jax.checkpoint(improve), list(olds))


def law_at(streams: Streams, stop: int) -> Mixture:
    """The streams themselves at one of their stops, as a mixture in the task's axes."""
    leg, side = (stop, 0) if stop == 0 else (stop - 1, 1)
    ends, count = [ends_of(block)[side] for block in streams.leg_blocks(leg)], streams.log_weights.shape[1]
    means = jnp.hstack([jnp.broadcast_to(end.means, (count, *end.means.shape[1:])).reshape(count, -1) for end in ends])
    parts = [jnp.einsum("kbrs,bc->kbrcs", end.covs, jnp.eye(end.covs.shape[1])) for end in ends]
    squares = [
        jnp.broadcast_to(part.reshape(len(part), end.means[0].size, -1), (count, *[end.means[0].size] * 2))
        for part, end in zip(parts, ends, strict=True)
    ]
    covs = jax.vmap(jax.scipy.linalg.block_diag)(*squares)
    covs = covs if streams.basis is None else streams.basis.T @ covs @ streams.basis
    logs = streams.log_weights[leg] + (side * streams.gains[leg] if streams.gains is not None else 0)
    return unchecked_mixture(jax.nn.softmax(logs), streams.origin + streams.outer(means.T), covs)


def _in_blocks(streams: Streams, law: Mixture) -> list[Normals]:
    """A law's components in the streams' blocks. What those cannot hold is dropped."""
    means, first = streams.own(law.means).T, 0
    found: list[Any] = []
    for _, count, rank in (block.shape for block in streams.blocks):
        axes = first + np.arange(count * rank).reshape(count, rank)
        if rank == 1 and streams.basis is None:
            covs = law.variances[:, axes, None]
        else:
            rows = (jnp.eye(law.dim) if streams.basis is None else streams.basis)[axes]
            covs = jnp.einsum("bri,cij,bsj->cbrs", rows, law.covs, rows)
        found, first = [*found, Normals(means[:, axes], covs)], first + axes.size
    return found


def _parents(end: Normals, components: Normals, weights: Array) -> Array:
    """The component that each stream's `end` is, or is a piece of."""
    back = linalg.factor_inverse(linalg.cholesky(components.covs))
    offsets = matmul(back, (end.means[:, None] - components.means)[..., None])
    shapes = matmul(matmul(back, end.covs[:, None]), back.mT) - jnp.eye(back.shape[-1])
    distances = jnp.sum(offsets**2, axis=(2, 3, 4)) + jnp.sum(shapes**2, axis=(2, 3, 4))
    return jnp.argmin(jnp.where(weights > 0, distances, jnp.inf), axis=1)


def _map(was: Normals, now: Normals) -> Array:
    matrices = matmul(linalg.cholesky(now.covs), linalg.factor_inverse(linalg.cholesky(was.covs)))
    return jnp.concatenate([now.means[..., None] - matmul(matrices, was.means[..., None]), matrices], axis=-1)


def _change(streams: Streams, end: Normals, old: Measure, new: Measure) -> Change:
    """Each stream's `end` is a component of the `old` law, or a piece of one, and is mapped as that component is."""
    before, after = as_mixture(old), as_mixture(new)
    olds, news = _in_blocks(streams, before), _in_blocks(streams, after)
    parents = _parents(end, olds[0], before.weights)

    maps = []
    for index, (was, now) in enumerate(zip(olds, news, strict=True)):
        each = _map(was, now)
        maps.append(each[parents] if index == 0 else jnp.tensordot(before.normalised_weights(), each, 1)[None])
    return maps, (after.normalised_weights() / jnp.maximum(before.normalised_weights(), 1e-30))[parents]


def onto_ends(curves: Curves, ends: Sequence[Array]) -> Curves:
    """With these frames at the given ends. The nodes between give way cheaply, so a stream keeps to its doors."""
    moves = [end - frame for end, frame in zip(ends, (curves.nodes[0], curves.nodes[-1]), strict=False)]
    metric = curves.metric(has_free_end=len(ends) == 1)
    return curves._replace(nodes=curves.nodes + metric.extension(moves[0], moves[-1] * (len(ends) - 1)))


def _followed_curves(curves: Curves, maps: Sequence[Array], horizon: Scalar) -> Curves:
    pairs = zip(maps, (curves.nodes[0], curves.nodes[-1]), strict=False)
    ends = [matmul(each[..., 1:], frame).at[..., 0].add(each[..., 0]) for each, frame in pairs]
    return onto_ends(curves.retimed(horizon), ends)


def uncut(streams: Streams, laws: Sequence[Measure]) -> Streams:
    """Curves of one leg, with whole components of the `laws` at their ends, in place of pieces."""
    curves, maps = streams.leg_blocks(0)[0], []
    for end, law in zip(ends_of(curves), map(as_mixture, laws), strict=True):
        components = _in_blocks(streams, law)[0]
        maps.append(_map(end, Normals(*(leaf[_parents(end, components, law.weights)] for leaf in components))))
    whole = jax.tree.map(lambda leaf: leaf[None], _followed_curves(curves, maps, streams.dynamics().horizon))
    return streams._replace(blocks=(whole, *streams.blocks[1:]))


def _mapped(end: Normals, change: Array) -> Normals:
    matrices = change[..., 1:]
    means = change[..., 0] + matmul(matrices, end.means[..., None])[..., 0]
    return Normals(means, matmul(matmul(matrices, end.covs), matrices.mT))


def _leg(
    streams: Streams, leg: int, olds: Sequence[Measure], news: Sequence[Measure], dynamics: Dynamics, members: Any
) -> tuple:
    blocks, logits = streams.leg_blocks(leg), streams.log_weights[leg]
    changes = [_change(streams, *each) for each in zip(ends_of(blocks[0]), olds, news, strict=False)]
    members = ties_of(streams, has_free_end=len(olds) == 1, leg=leg).members if members is None else members
    sides = zip(jnp.split(members, len(changes)), changes, strict=True)
    wanted = [each @ (jnp.exp(logits) * gains) for each, (_, gains) in sides]
    ties = Ties(members, jnp.concatenate([each / each.sum() for each in wanted]))
    if streams.gains is None:
        logits, gains = rebalanced(logits, ties), None
    else:
        early, late = (safe_log(each) for _, each in changes)
        logits, gains = jax.nn.log_softmax(logits + early), streams.gains[leg] + late - early

    maps = list(zip(*(maps for maps, _ in changes), strict=True))
    if not streams.is_closed_form:
        return (
            logits,
            tuple(_followed_curves(*each, dynamics.horizon) for each in zip(blocks, maps, strict=True)),
            None,
            gains,
            ties,
        )
    ends = ([*map(_mapped, ends_of(block), each), block.end][:2] for block, each in zip(blocks, maps, strict=True))
    blocks = tuple(bridges_under(dynamics, start, end) for start, end in ends)
    return logits, blocks, sum(block.costs(dynamics.noise) for block in blocks), gains, ties


def rebalanced(logits: Array, ties: Ties, steps: int = NEWTON_STEPS) -> Array:
    """The nearest log-weights that give each end its share. Only the last step of Newton's is differentiated."""
    near = balanced(*stop_gradient((logits, *ties)), steps)
    return balanced(logits + stop_gradient(near - logits), *ties, 1)


def followed(
    streams: Streams,
    olds: Sequence[Measure],
    news: Sequence[Measure],
    stops: Array,
    dynamics: Dynamics,
    members: Any = None,
) -> tuple[Streams, Ties]:
    """The streams through the `news` laws, and the ties of their first leg. A free end has no law in either list.

    `members` are those of the ties, if they are known already.
    """
    each = (
        dynamics._replace(horizon=dynamics.horizon * (stops[leg + 1] - stops[leg])) for leg in range(len(stops) - 1)
    )
    legs = [_leg(streams, leg, olds[leg : leg + 2], news[leg : leg + 2], own, members) for leg, own in enumerate(each)]
    logits, blocks, costs, gains = jax.tree.map(lambda *each: jnp.stack(each), *(leg[:4] for leg in legs))
    moved = streams._replace(
        log_weights=logits, blocks=blocks, costs=costs, gains=gains, stops=stops, noise=dynamics.noise
    )
    return moved, legs[0][4]
