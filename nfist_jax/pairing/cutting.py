"""Finer streams from those of an answer: its ends are cut into pieces where the population parts or merges.

Whole components all start alike, so they can part only after a while, and pay for hurrying. Pieces part at once.
"""

from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.pairing.layout import picked
from nfist_jax.pairing.mixtures import Side, cut, partings_of
from nfist_jax.pairing.plans import cheapest
from nfist_jax.streams.bridges import Normals
from nfist_jax.streams.curves import MOST_INTERVALS, Curves, node_times
from nfist_jax.streams.ends import ends_of, ties_of
from nfist_jax.streams.flow import Streams


class Cut(NamedTuple):
    """The pieces of one end, and how much of each piece (a row) goes with each stream."""

    pieces: Normals
    plan: np.ndarray


def _cut(streams: Streams, ends: Normals, members: np.ndarray, budget: int) -> Cut:
    """Each row of `members` marks streams that share one of these `ends`. Pieces join those that they lie near."""
    curves, weights, groups = streams.leg_blocks(0)[0], np.exp(streams.log_weights[0]), members[members.any(axis=1)]
    frames = curves.nodes[np.searchsorted(node_times(curves.knots), 0.5)]
    away = Normals(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT)
    whole = Side(groups @ weights, picked((ends,), groups.argmax(axis=1)))
    width = np.sqrt(weights @ np.linalg.eigvalsh(away.covs[:, 0]).mean(axis=1))
    side = cut(whole, partings_of(whole, away, groups * weights, float(streams.noise) / 2, width), budget)
    parents = np.arange(len(groups)) if side.parents is None else side.parents
    plan = np.zeros((len(parents), len(weights)))
    for index, columns in enumerate(groups > 0):
        rows = parents == index
        costs = np.sum((side.blocks[0].means[rows] - away.means[columns, 0]) ** 2, axis=-1)
        plan[np.ix_(rows, columns)] = cheapest(costs, side.weights[rows], weights[columns])
    return Cut(side.blocks[0], plan)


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


def _cuts(streams: Streams, size: int, has_free_end: bool) -> list[Cut]:
    """Of each end that is given."""
    count = streams.log_weights.shape[1]
    sides = ties_of(streams, has_free_end=has_free_end).members.reshape(-1, count, count)
    ends = ends_of(streams.leg_blocks(0)[0])
    return [_cut(streams, *each, (size - count) // len(sides)) for each in zip(ends, sides, strict=False)]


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

    taken, t = np.repeat(np.arange(len(olds)), copies), node_times(curves.knots)[:, None, None, None, None]
    nodes = curves.nodes[:, olds[taken]]
    # Copies bow by half a std, so that they can part.
    bows = np.random.default_rng(0).normal(size=(*nodes.shape[1:-1], 1)) * (np.arange(nodes.shape[-1]) == 0)
    added = (copies[taken] > 1)[:, None, None, None] * bows / 2 * np.sin(np.pi * t)
    for each, pieces, end, fading in zip(cuts, (firsts, lasts), (0, -1), (1 - t, t), strict=False):
        added += fading * _onto(nodes[end], *picked((each.pieces,), pieces[taken]))
    finer = Curves._make(each[None] for each in (nodes + nodes[..., 1:] @ added, curves.knots, 0 * nodes[..., 1:]))
    return streams._replace(log_weights=np.log(shares / copies)[None, taken], blocks=(finer, *streams.blocks[1:]))


def with_finer_knots(streams: Streams) -> Streams:
    """With each interval halved, if in one of them the streams go farther than they are wide at their narrowest."""
    nodes, knots, _ = streams.leg_blocks(0)[0]
    strides = np.linalg.norm(np.diff(nodes[..., 0, :, 0], axis=0), axis=-1).mean(axis=0)
    widths = 2 * np.linalg.svd(nodes[..., 0, :, 1:], compute_uv=False).min(axis=(0, -1))
    if np.exp(streams.log_weights[0]) @ (strides > widths) < 0.5 or 2 * (len(knots) - 1) > MOST_INTERVALS:
        return streams
    finer = np.sort(np.r_[knots, (knots[1:] + knots[:-1]) / 2])

    def halved(nodes: np.ndarray) -> Curves:
        nodes = scipy.interpolate.make_interp_spline(node_times(knots), nodes, k=1)(node_times(finer))[None]
        return Curves._make([nodes, finer[None], 0 * nodes[..., 1:]])

    return streams._replace(blocks=tuple(halved(block.nodes) for block in streams.leg_blocks(0)))
