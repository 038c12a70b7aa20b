"""Finer streams from those of an answer: its ends are cut into pieces where the population parts or merges.

Whole components all start alike, so they can part only after a while, and pay for hurrying. Pieces part at once.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.pairing.layout import picked
from nfist_jax.pairing.mixtures import Side, cut, partings_of
from nfist_jax.pairing.plans import cheapest
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.curves import MOST_INTERVALS
from nfist_jax.streams.ends import ends_of, ties_of
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.following import onto_ends
from nfist_jax.streams.inertial_bridges import mapped


class Cut(NamedTuple):
    """The pieces of one end, and how much of each piece (a row) goes with each stream."""

    pieces: Normals
    plan: np.ndarray


def _cut(streams: Streams, is_last: bool, members: np.ndarray, budget: int) -> Cut:
    """Each row of `members` marks streams that share the same first end, or last. Pieces join those that lie near.

    That is in the axes in which a trip between the end and the middle costs its squared length.
    """
    curves, weights, groups = streams.leg_blocks(0)[0], np.exp(streams.log_weights[0]), members[members.any(axis=1)]
    frames, dynamics = curves.nodes[np.searchsorted(curves.times, 0.5)], streams.dynamics()
    maps = dynamics._replace(horizon=dynamics.horizon / 2).endpoint_matrices(curves.shape[-1])
    ends = mapped(ends_of(curves)[is_last], maps[is_last])
    away = mapped(Normals(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT), maps[not is_last])
    whole = Side(groups @ weights, picked((ends,), groups.argmax(axis=1)))
    width = np.sqrt(weights @ np.linalg.eigvalsh(away.covs[:, 0]).mean(axis=1))
    side = cut(whole, partings_of(whole, away, groups * weights, float(streams.noise) / 2, width), budget)
    parents = np.arange(len(groups)) if side.parents is None else side.parents
    plan = np.zeros((len(parents), len(weights)))
    for index, columns in enumerate(groups > 0):
        rows = parents == index
        costs = np.sum((side.blocks[0].means[rows] - away.means[columns, 0]) ** 2, axis=-1)
        plan[np.ix_(rows, columns)] = cheapest(costs, side.weights[rows], weights[columns])
    return Cut(mapped(side.blocks[0], np.linalg.inv(maps[is_last])), plan)


def _in_order(first: np.ndarray, last: np.ndarray) -> list[tuple[int, int, float]]:
    """The fewest pairs that join two lists of shares."""
    edges = [np.cumsum(each) / each.sum() for each in (first, last)]
    cuts = np.unique(np.r_[0, edges[0][:-1], edges[1][:-1], 1].round(13))
    rows, columns = (np.searchsorted(each[:-1], (cuts[1:] + cuts[:-1]) / 2) for each in edges)
    return list(zip(rows, columns, np.diff(cuts), strict=True))


def _onto(frames: np.ndarray, pieces: Normals) -> np.ndarray:
    """What must be added to each stream's standard normal `[1, z]`, for its frame at one end to be that of a piece."""
    back = np.linalg.inv(frames[..., 1:])
    variances, axes = np.linalg.eigh(back @ pieces.covs @ back.mT)
    shrinking = axes * (np.sqrt(variances) - 1)[..., None, :] @ axes.mT
    return np.concatenate([back @ (pieces.means - frames[..., 0])[..., None], shrinking], axis=-1)


def _faded(curves: Any, ends: list[Normals], bows: np.ndarray) -> Any:
    """Onto these ends, by changes in each stream's own standard normal that fade along its way."""
    t, nodes = curves.times[:, None, None, None, None], curves.nodes
    added = bows * (np.arange(nodes.shape[-1]) == 0) * np.sin(np.pi * t)
    added += sum(fading * _onto(nodes[at], end) for end, at, fading in zip(ends, (0, -1), (1 - t, t), strict=False))
    return curves._replace(nodes=nodes + nodes[..., 1:] @ added)


_onto_ends = quickly_compiled(onto_ends)


def _extended(curves: Any, ends: list[Normals], bows: np.ndarray) -> Any:
    """The same with momentum, where a frame must stay triangular and a place must keep to its velocity."""
    frames: Any = []
    for end, factors in zip(ends, curves.nodes[[0, -1], ..., 1:], strict=False):
        back = np.linalg.inv(factors)
        frames.append(
            np.concatenate([end.means[..., None], factors @ np.linalg.cholesky(back @ end.covs @ back.mT)], -1)
        )
    ways = curves.nodes[np.searchsorted(curves.times, 0.5), ..., 1:] @ bows
    return jax.tree.map(as_float64, _onto_ends(*on_device((curves.bowed(ways[..., 0]), frames))))


def _cuts(streams: Streams, size: int, has_free_end: bool) -> list[Cut]:
    """Of each end that is given."""
    count = streams.log_weights.shape[1]
    sides = ties_of(streams, has_free_end=has_free_end).members.reshape(-1, count, count)
    return [_cut(streams, index > 0, each, (size - count) // len(sides)) for index, each in enumerate(sides)]


def can_be_cut(streams: Streams, size: int, *, has_free_end: bool) -> bool:
    """Whether they part or merge anywhere, and `size` streams leave room for pieces."""
    if 2 * streams.log_weights.shape[1] > size:
        return False
    return any(np.any(np.count_nonzero(each.plan, axis=0) > 1) for each in _cuts(streams, size, has_free_end))


def in_finer_pieces(streams: Streams, size: int, *, has_free_end: bool) -> Streams:
    """So many streams, from curves of one leg in float64 on the host. Each follows one of the old."""
    curves, weights = streams.leg_blocks(0)[0], np.exp(streams.log_weights[0])
    cuts = _cuts(streams, size, has_free_end)
    plans = cuts[0].plan.T, np.ones((len(weights), 1)) if has_free_end else cuts[1].plan.T
    rows = [(old, *pair) for old, shares in enumerate(zip(*plans, strict=True)) for pair in _in_order(*shares)]
    olds, firsts, lasts, shares = map(np.array, zip(*rows, strict=True))
    shares, copies = shares * weights[olds], np.ones(len(olds), int)
    while copies.sum() < size:
        copies[np.argmax(shares / copies)] += 1

    taken = np.repeat(np.arange(len(olds)), copies)
    finer = curves._replace(nodes=curves.nodes[:, olds[taken]], stiffness=curves.stiffness[:, olds[taken]])
    ends = [picked((each.pieces,), rows[taken])[0] for each, rows in zip(cuts, (firsts, lasts), strict=False)]
    # Copies bow by half a std, so that they can part.
    bows = (
        (copies[taken] > 1)[:, None, None, None]
        * np.random.default_rng(0).normal(size=(len(taken), 1, curves.shape[-1], 1))
        / 2
    )
    finer = (_faded if streams.order == 1 else _extended)(finer, ends, bows)
    finer = jax.tree.map(lambda leaf: leaf[None], finer._replace(stiffness=0 * finer.stiffness))
    return streams._replace(log_weights=np.log(shares / copies)[None, taken], blocks=(finer, *streams.blocks[1:]))


def with_finer_knots(streams: Streams) -> Streams:
    """With each interval halved, if in one of them the streams go farther than they are wide at their narrowest."""
    curves, places = streams.leg_blocks(0)[0], streams.dynamics().positions
    frames = places(curves.nodes[..., 0, :, :].mT)
    strides = np.linalg.norm(np.diff(frames[..., 0, :], axis=0), axis=-1).mean(axis=0) / streams.order
    widths = 2 * np.linalg.svd(frames[..., 1:, :], compute_uv=False).min(axis=(0, -1))
    if np.exp(streams.log_weights[0]) @ (strides > widths) < 0.5 or 2 * (len(curves.knots) - 1) > MOST_INTERVALS:
        return streams
    halved = tuple(block.halved() for block in streams.leg_blocks(0))
    return streams._replace(blocks=jax.tree.map(lambda leaf: leaf[None], halved))
