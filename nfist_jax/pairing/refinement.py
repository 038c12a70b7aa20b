"""Finer streams from those of an answer: its ends are cut into pieces where the population splits or merges.

Streams that start on one whole component can part only after a while, and pay for hurrying. Pieces part at once.

Each new stream follows an old one, whose frame is [m(t) | L(t)]. In first order it becomes

    [m | L] + L ((1 - t) E_0 + t E_1),

where E_0 and E_1 take the old ends to their pieces, in the old stream's standard normal coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.compiling import quickly_compiled
from nfist_jax.pairing.block_mixtures import BlockMixture, select_components
from nfist_jax.pairing.pieces import cut_components, driftless_cutting_axes
from nfist_jax.pairing.plans import unregularised_plan
from nfist_jax.streams.bridges import Gaussians
from nfist_jax.streams.curves import MOST_CURVE_INTERVALS, Curves
from nfist_jax.streams.flow import Streams
from nfist_jax.streams.inertial_bridges import transform_gaussians
from nfist_jax.streams.inertial_curves import InertialCurves
from nfist_jax.streams.marginals import end_gaussians_of, marginal_constraints_of
from nfist_jax.streams.retargeting import with_end_frames

_onto_ends: Callable[..., Curves | InertialCurves] = quickly_compiled(with_end_frames)


class CutEnd(NamedTuple):
    """The pieces of one end, and the mass of each piece (a row) that goes with each old stream (a column)."""

    pieces: Gaussians
    plan: np.ndarray


def _middle_frames(curves: Curves | InertialCurves) -> Any:
    return curves.nodes[np.searchsorted(curves.times, 0.5)]


def _cut_end(streams: Streams, end: int, memberships: np.ndarray, budget: int) -> CutEnd:
    """Cut the first end (0) or the last (1). Each row of `memberships` marks streams that have it in common.

    Each piece joins the streams that are nearest to it half way, in coordinates in which a trip between the end and the
    middle costs its squared length.
    """
    curves: Curves | InertialCurves = streams.leg_blocks(0)[0]
    weights, groups = np.exp(streams.log_weights[0]), memberships[memberships.any(axis=1)]
    frames, dynamics = _middle_frames(curves), streams.dynamics()
    matrices = dynamics._replace(horizon=dynamics.horizon / 2).endpoint_matrices(curves.shape[-1])
    ends = transform_gaussians(end_gaussians_of(curves)[end], matrices[end])
    middles = transform_gaussians(Gaussians(frames[..., 0], frames[..., 1:] @ frames[..., 1:].mT), matrices[1 - end])

    uncut = BlockMixture(groups @ weights, select_components((ends,), groups.argmax(axis=1)))
    middle_std = np.sqrt(weights @ np.linalg.eigvalsh(middles.covs[:, 0]).mean(axis=1))
    axes = driftless_cutting_axes(uncut, middles, groups * weights, float(streams.noise) / 2, middle_std)
    pieces = cut_components(uncut, axes, budget)

    parents = np.arange(len(groups)) if pieces.parents is None else pieces.parents
    plan = np.zeros((len(parents), len(weights)))
    for parent, columns in enumerate(groups > 0):
        rows = parents == parent
        costs = np.sum((pieces.blocks[0].means[rows] - middles.means[columns, 0]) ** 2, axis=-1)
        plan[np.ix_(rows, columns)] = unregularised_plan(costs, pieces.weights[rows], weights[columns])
    return CutEnd(transform_gaussians(pieces.blocks[0], np.linalg.inv(matrices[end])), plan)


def _cut_given_ends(streams: Streams, size: int, has_free_end: bool) -> list[CutEnd]:
    """Cut each end that is not free, into few enough pieces for `size` streams."""
    count = streams.log_weights.shape[1]
    memberships = marginal_constraints_of(streams, has_free_end=has_free_end).memberships.reshape(-1, count, count)
    budget = (size - count) // len(memberships)
    return [_cut_end(streams, end, groups, budget) for end, groups in enumerate(memberships)]


def _monotone_pairs(first: np.ndarray, last: np.ndarray) -> list[tuple[int, int, float]]:
    """Join two lists of masses by the north-west corner rule. Return each pair's indices, and its fraction of all."""
    edges = [np.cumsum(masses) / masses.sum() for masses in (first, last)]
    breaks = np.unique(np.r_[0, edges[0][:-1], edges[1][:-1], 1].round(13))
    rows, columns = (np.searchsorted(each[:-1], (breaks[1:] + breaks[:-1]) / 2) for each in edges)
    return list(zip(rows, columns, np.diff(breaks), strict=True))


def _whitened_change(frames: Any, pieces: Gaussians) -> np.ndarray:
    """Return the `E` for which each frame `[m | L]`, plus `L E`, is a frame of its piece."""
    whiteners = np.linalg.inv(frames[..., 1:])
    variances, axes = np.linalg.eigh(whiteners @ pieces.covs @ whiteners.mT)
    factor_changes = axes * (np.sqrt(variances) - 1)[..., None, :] @ axes.mT
    return np.concatenate([whiteners @ (pieces.means - frames[..., 0])[..., None], factor_changes], axis=-1)


def _curves_onto_pieces(curves: Curves, ends: list[Gaussians], offsets: np.ndarray) -> Curves:
    """Move first-order curves onto these ends, and their means by the whitened `offsets` half way."""
    t, nodes = curves.times[:, None, None, None, None], curves.nodes
    is_mean = np.arange(nodes.shape[-1]) == 0
    changes = offsets * is_mean * np.sin(np.pi * t)
    end_terms = zip(ends, (nodes[0], nodes[-1]), (1 - t, t), strict=False)
    changes += sum(fading * _whitened_change(frames, pieces) for pieces, frames, fading in end_terms)
    return curves._replace(nodes=nodes + nodes[..., 1:] @ changes)


def _inertial_curves_onto_pieces(curves: InertialCurves, ends: list[Gaussians], offsets: np.ndarray) -> InertialCurves:
    """Move curves with momentum onto these ends, and their means by the whitened `offsets` half way.

    Here a factor's change must be triangular, and a position must remain the integral of its velocity.
    """
    frames = []
    for pieces, factors in zip(ends, curves.nodes[[0, -1], ..., 1:], strict=False):
        whiteners = np.linalg.inv(factors)
        piece_factors = factors @ np.linalg.cholesky(whiteners @ pieces.covs @ whiteners.mT)
        frames.append(np.concatenate([pieces.means[..., None], piece_factors], axis=-1))
    displacements = _middle_frames(curves)[..., 1:] @ offsets
    return jax.tree.map(
        as_float64, _onto_ends(*on_device((curves.with_midpoint_offsets(displacements[..., 0]), frames)))
    )


def can_be_cut(streams: Streams, size: int, *, has_free_end: bool) -> bool:
    """Return whether the streams split or merge anywhere, and `size` streams leave room for pieces."""
    if 2 * streams.log_weights.shape[1] > size:
        return False
    cuts = _cut_given_ends(streams, size, has_free_end)
    return any(np.any(np.count_nonzero(cut.plan, axis=0) > 1) for cut in cuts)


def cut_into_finer_streams(streams: Streams, size: int, *, has_free_end: bool) -> Streams:
    """Return `size` streams that each follow an old one. The old must be curves of one leg, in float64 on the host."""
    curves, old_weights = streams.leg_blocks(0)[0], np.exp(streams.log_weights[0])
    cuts = _cut_given_ends(streams, size, has_free_end)
    start_masses = cuts[0].plan.T
    end_masses = np.ones((len(old_weights), 1)) if has_free_end else cuts[1].plan.T
    pairs = [
        (parent, *pair)
        for parent, masses in enumerate(zip(start_masses, end_masses, strict=True))
        for pair in _monotone_pairs(*masses)
    ]
    parents, start_pieces, end_pieces, fractions = map(np.array, zip(*pairs, strict=True))
    weights, copies = fractions * old_weights[parents], np.ones(len(parents), int)
    while copies.sum() < size:
        copies[np.argmax(weights / copies)] += 1

    index = np.repeat(np.arange(len(parents)), copies)
    finer = curves._replace(nodes=curves.nodes[:, parents[index]], stiffness=curves.stiffness[:, parents[index]])
    ends = [
        select_components((cut.pieces,), rows[index])[0]
        for cut, rows in zip(cuts, (start_pieces, end_pieces), strict=False)
    ]
    # Copies are moved by about half a std in the middle, so that descent can part them.
    is_copy = (copies[index] > 1)[:, None, None, None]
    offsets = is_copy * np.random.default_rng(0).normal(size=(len(index), 1, curves.shape[-1], 1)) / 2
    if streams.order == 1:
        finer = _curves_onto_pieces(finer, ends, offsets)
    else:
        finer = _inertial_curves_onto_pieces(finer, ends, offsets)
    finer = jax.tree.map(lambda leaf: leaf[None], finer._replace(stiffness=0 * finer.stiffness))
    return streams._replace(log_weights=np.log(weights / copies)[None, index], blocks=(finer, *streams.blocks[1:]))


def with_finer_knots(streams: Streams) -> Streams:
    """Halve each interval if, between two nodes, most streams go farther than they are wide at their narrowest."""
    blocks: tuple[Curves | InertialCurves, ...] = streams.leg_blocks(0)
    frames = streams.dynamics().positions(blocks[0].nodes[..., 0, :, :].mT)
    step_lengths = np.linalg.norm(np.diff(frames[..., 0, :], axis=0), axis=-1).mean(axis=0) / streams.order
    widths = 2 * np.linalg.svd(frames[..., 1:, :], compute_uv=False).min(axis=(0, -1))
    coarse_fraction = np.exp(streams.log_weights[0]) @ (step_lengths > widths)
    if coarse_fraction < 0.5 or 2 * (len(blocks[0].knots) - 1) > MOST_CURVE_INTERVALS:
        return streams
    halved = tuple(block.subdivided() for block in blocks)
    return streams._replace(blocks=jax.tree.map(lambda leaf: leaf[None], halved))
