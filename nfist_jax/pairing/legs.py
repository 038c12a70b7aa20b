"""Legs of paired components, and the streams of closed-form bridges that are built from them."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from nfist_jax.base.timeline import graded_knots
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.pairing.block_mixtures import select_components
from nfist_jax.streams.bridges import Gaussians, optimal_bridges
from nfist_jax.streams.flow import Streams

# About the most pairs that a leg of closed-form streams keeps. Every evaluation of the flow sums over them, and with
# far fewer the ends could not be cut finely.
MOST_LEG_STREAMS = 224


class Leg(NamedTuple):
    """Weighted streams from `starts` to `ends`, which hold the `Gaussians` of each block."""

    weights: np.ndarray
    starts: tuple[Gaussians, ...]
    ends: tuple[Gaussians, ...]
    # The log of the factor by which each stream's mass grows.
    log_growth: np.ndarray | None = None


def padded_stream_count(least: int, *, is_coarse: bool = False) -> int:
    """Round a number of streams up to one of 1, 2, 3, 4, 6, 8, 12 and so on, so that tasks share compiled code.

    Clouds give any number, so they use the coarse sizes: 8, 24, 48, 96 and so on.
    """
    if is_coarse:
        sizes = [8, *(24 * 2**power for power in range(32))]
    else:
        sizes = [size for power in range(32) for size in (2**power, 3 * 2**power // 2)]
    return next(size for size in sizes if size >= least)


def streams_from_legs(
    legs: Sequence[Leg], layout: BlockLayout, stops: np.ndarray, noise: float, size: int | None = None
) -> Streams:
    """Return the optimal bridge of each pair, in float64 and about a zero origin.

    Weightless copies pad every leg to `size` streams, or else to the next of the usual sizes.
    """
    size = size or padded_stream_count(max(len(leg.weights) for leg in legs))
    per_leg = []
    for leg, duration in zip(legs, np.diff(stops), strict=True):
        count, leg_noise = len(leg.weights), noise * duration
        index = np.r_[np.arange(count), np.full(size - count, leg.weights.argmax())]
        pairs = zip(select_components(leg.starts, index), select_components(leg.ends, index), strict=True)
        blocks = tuple(optimal_bridges(start, end, leg_noise) for start, end in pairs)
        log_weights = np.r_[np.log(leg.weights / leg.weights.sum() + 1e-300), np.full(size - count, -1e30)]
        costs = sum(block.costs(leg_noise) for block in blocks)
        per_leg.append((log_weights, blocks, costs, None if leg.log_growth is None else leg.log_growth[index]))
    log_weights, blocks, costs, log_growth = jax.tree.map(lambda *leaves: np.stack(leaves), *per_leg)
    dim = sum(block.means[0].size for block in legs[0].starts)
    return Streams(log_weights, blocks, costs, stops, np.array(noise), np.zeros(dim), layout.basis, log_growth)


def knots_for_leg(leg: Leg, noise: float, count: int, thickest_layer: float = 1.0) -> np.ndarray:
    """Return knots that resolve the phase in which the noise doubles each end's variance, or a thinner given layer."""
    variances = (np.diagonal(end[0].covs, axis1=2, axis2=3).min() for end in (leg.starts, leg.ends))
    return graded_knots(count, *(min(variance / (2 * noise + 1e-30), thickest_layer) for variance in variances))
