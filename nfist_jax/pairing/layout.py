"""Coordinates in which streams are cheap: a few axes on which they differ, and the rest as one Gaussian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from nfist_jax.base.timeline import graded_knots
from nfist_jax.base.tuning import FEW_AXES, ROUNDING
from nfist_jax.measures import Mixture
from nfist_jax.streams.bridges import Normals, optimal_bridges
from nfist_jax.streams.flow import Streams


class Layout(NamedTuple):
    """The first `rank` rows of `basis` span a dense block. The other axes are a second block, dense or diagonal."""

    basis: np.ndarray | None
    rank: int
    is_diagonal: bool = True

    def turned(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.basis is None else rows @ self.basis.T

    def blocks(self, law: Mixture) -> tuple[Normals, ...]:
        """A block in which all the components agree keeps only one."""
        means, rank = self.turned(law.means), self.rank
        if self.basis is None and rank == 0:
            return (Normals(means[..., None], law.variances[..., None, None]),)
        covs = law.covs if self.basis is None else self.basis @ law.covs @ self.basis.T
        first, rest = Normals(means[:, None, :rank], covs[:, None, :rank, :rank]), covs[:, rank:, rank:]
        if rank == means.shape[1]:
            return (first,)
        if self.is_diagonal:
            return first, Normals(means[:1, rank:, None], np.diagonal(rest[0])[None, :, None, None])
        return first, Normals(means[:1, None, rank:], rest[:1, None])


def extended(rows: np.ndarray, candidates: np.ndarray, least: float) -> np.ndarray:
    """Orthonormal `rows`, with the directions in which the `candidates` leave their span by more than `least`."""
    _, sizes, axes = np.linalg.svd(candidates - candidates @ rows.T @ rows, full_matrices=False)
    return np.vstack([rows, axes[sizes > least]])


def completed(rows: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """An orthonormal basis that starts with `rows`, and in whose other axes `cov` is diagonal."""
    rest = np.linalg.svd(rows)[2][len(rows) :] if len(rows) else np.eye(len(cov))
    return np.vstack([rows, np.linalg.eigh(rest @ cov @ rest.T)[1].T @ rest])


def layout_for(laws: Sequence[Mixture], directions: np.ndarray | None = None) -> Layout:
    """The smallest block that holds the unit `directions` and all that differs within a law, and stands apart."""
    dim = laws[0].means.shape[1]
    is_diagonal, is_single = all(law.cov is None for law in laws), all(len(law.weights) == 1 for law in laws)
    whole = Layout(None, 0 if is_diagonal and directions is None and (is_single or dim > 32) else dim)
    if dim <= FEW_AXES or is_single and directions is None:
        return whole

    scale = np.sqrt(max(law.variances.max() for law in laws))
    # A generic probe of each difference between covariances finds its range, a few directions at a time.
    probes = np.random.default_rng(0).normal(size=(min(dim, 34), dim)) / np.sqrt(dim)
    needed = [(law.means - law.overall_mean) / scale for law in laws] + ([] if directions is None else [directions])
    needed += [(_applied(law, probes) - _applied(law, probes)[:1]).reshape(-1, dim) / scale**2 for law in laws]
    rows, size = extended(np.zeros((0, dim)), np.vstack(needed), 10 * ROUNDING), -1
    while size < len(rows) < min(dim, 33):
        images = np.vstack([_applied(law, rows)[0] for law in laws]) / scale**2
        size, rows = len(rows), extended(rows, images, ROUNDING)
    if len(rows) in (0, dim) or len(rows) > 32:
        return whole

    covs = [np.diag(law.variances[0]) if law.cov is None else law.cov[0] for law in laws]
    basis = completed(rows, np.tensordot(np.exp(-np.arange(len(covs))), covs, 1))
    rests = [basis[len(rows) :] @ cov @ basis[len(rows) :].T for cov in covs]
    leaks = (np.abs(rest / np.sqrt(np.outer(np.diag(rest), np.diag(rest))) - np.eye(len(rest))) for rest in rests)
    return Layout(basis, len(rows), all(leak.max() < ROUNDING for leak in leaks))


def _applied(law: Mixture, rows: np.ndarray) -> np.ndarray:
    return rows * law.variances[:, None] if law.cov is None else rows @ law.cov


class Leg(NamedTuple):
    """Streams from `starts` to `ends`, which hold a `Normals` for each block."""

    weights: np.ndarray
    starts: tuple[Normals, ...]
    ends: tuple[Normals, ...]
    # The log of the factor by which each stream's mass grows.
    gains: np.ndarray | None = None


def picked(blocks: tuple[Normals, ...], index: Any) -> tuple[Normals, ...]:
    """The components `index` of the first block. The others are shared."""
    return Normals(*(leaf[index] for leaf in blocks[0])), *blocks[1:]


def stream_count(least: int, *, is_coarse: bool = False) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12 and so on. Clouds give any count, and get the next of 8, 24, 48, 96..."""
    sizes = (
        (8, *(24 << power for power in range(32)))
        if is_coarse
        else (s for p in range(32) for s in (2**p, 3 * 2**p // 2))
    )
    return next(size for size in sizes if size >= least)


def streams_of(
    legs: Sequence[Leg], layout: Layout, stops: np.ndarray, noise: float, size: int | None = None
) -> Streams:
    """From the origin, in float64. Weightless copies fill every leg to one of a few sizes, to share compiled code."""
    size = size or stream_count(max(len(leg.weights) for leg in legs))
    built = []
    for (weights, starts, ends, gains), duration in zip(legs, np.diff(stops), strict=True):
        index = np.r_[np.arange(len(weights)), np.full(size - len(weights), weights.argmax())]
        pairs = zip(picked(starts, index), picked(ends, index), strict=True)
        blocks = tuple(optimal_bridges(start, end, noise * duration) for start, end in pairs)
        log_weights = np.r_[np.log(weights / weights.sum() + 1e-300), np.full(size - len(weights), -1e30)]
        costs = sum(block.costs(noise * duration) for block in blocks)
        built.append((log_weights, blocks, costs, None if gains is None else gains[index]))
    log_weights, blocks, costs, gains = jax.tree.map(lambda *leaves: np.stack(leaves), *built)
    dim = sum(block.means[0].size for block in legs[0].starts)
    return Streams(log_weights, blocks, costs, stops, np.array(noise), np.zeros(dim), layout.basis, gains)


def knots_of(leg: Leg, noise: float, count: int, sharpest: float = 1.0) -> np.ndarray:
    """Knots that resolve the time in which the noise doubles each end's variance, or `sharpest` if that is less."""
    variances = (np.diagonal(end[0].covs, axis1=2, axis2=3).min() for end in (leg.starts, leg.ends))
    return graded_knots(count, *(min(variance / (2 * noise + 1e-30), sharpest) for variance in variances))
