"""Streams for clouds. Between two, pairs of points are drawn from Sinkhorn's plan, and a mixture is fitted to those.

That cuts each cloud by where its parts go. Above a few dimensions, only the axes with structure get the mixture.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.tuning import CHEAP_AXES, COMPONENTS, DENSE_AXES, FITTED_POINTS, LONE_AXES
from nfist_jax.measures import Cloud, Mixture
from nfist_jax.measures.clusters import CLUSTER_VARIANCE_FLOOR, cluster_responsibilities
from nfist_jax.measures.em import m_step, shrink_covariances
from nfist_jax.measures.islands import SUMMARY_CELLS, cell_means, island_labels, split_by_island
from nfist_jax.measures.mixture import unchecked_mixture
from nfist_jax.pairing.layout import Layout, Leg, completed, extended
from nfist_jax.pairing.mixtures import Side
from nfist_jax.pairing.plans import sinkhorn
from nfist_jax.streams.bridges import Normals

# A larger cloud is thinned to this many points, evenly from this many cells. Its mean still comes from all of them.
MOST_POINTS = 24_000
LANDMARKS = 1200
# Up to this dimension each stream may have its own full covariance, and up to the next the shared rest may.
SHARED_DENSE_AXES = 256
# The nats that each parameter must gain.
PRICE = 1.2


class Sample(NamedTuple):
    """Equally weighted points. `size` is how many independent ones they are worth."""

    points: np.ndarray
    size: float
    mean: np.ndarray


def _systematic(weights: np.ndarray, count: int) -> np.ndarray:
    """`count` indices, each as often as its weight asks, give or take one."""
    edges = np.cumsum(weights, dtype=float)
    return np.searchsorted(edges, (np.arange(count) + 0.5) / count * edges[-1]).clip(max=len(edges) - 1)


def sample_of(cloud: Cloud) -> Sample:
    """The points are sorted first, so that their order in the cloud changes nothing."""
    points, weights = np.asarray(cloud.points), as_float64(cloud.weights)
    used = np.flatnonzero(weights > 0)
    used = used[np.argsort(points[used] @ np.cos(1 + 2.4 * np.arange(cloud.dim)), kind="stable")]
    count, is_even = weights.sum() ** 2 / np.sum(weights**2), np.ptp(weights[used]) == 0
    if len(used) > MOST_POINTS:  # Thinned cell by cell, each kind keeps its share.
        used = used[np.argsort(_nearest(points[used], points[used[:: len(used) // SUMMARY_CELLS]]), kind="stable")]
    chosen = used[_systematic(weights[used], min(len(used) * (1 if is_even else 4), MOST_POINTS))]
    mean = np.einsum("n,nd->d", weights / weights.sum(), points)
    return Sample(as_float64(points[np.random.default_rng(0).permutation(chosen)]), min(count, len(chosen)), mean)


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.T))


def _structure(sample: Sample) -> list[tuple[float, np.ndarray]]:
    """Directions that stand out from Gaussian noise, with their variances: leading axes, and columns of odd shape."""
    points, count, _ = sample
    variances, axes = np.linalg.eigh(_covariance(points))
    # Marchenko and Pastur's edge, for noise whose variance is the median's.
    edge = np.median(variances) * (1 + np.sqrt(len(variances) / count)) ** 2 * (1.1 + len(variances) / count)
    z = ((points[:4000] - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)).astype(np.float32)
    shapes = (np.cos(2.5 * z).mean(axis=0) - np.exp(-3.125)) ** 2 + np.sin(2.5 * z).mean(axis=0) ** 2
    leading = axes[:, variances > edge].T
    # A column that the leading axes mostly explain takes its shape from them.
    is_explained = variances[variances > edge] @ leading**2 > 0.25 * points.var(axis=0)
    odd = np.flatnonzero((shapes > 14 / min(count, len(z))) & ~is_explained)
    columns = zip(shapes[odd] * 10 * points.var(axis=0)[odd], np.eye(len(variances))[odd], strict=True)
    return [*zip(variances[variances > edge], leading, strict=True), *columns]


def cloud_layout(samples: Sequence[Sample]) -> Layout:
    dim = len(samples[0].mean)
    if dim <= CHEAP_AXES:
        return Layout(None, dim)
    found = [way * np.sqrt(variance) for sample in samples for variance, way in _structure(sample)]
    pooled = np.sum([_covariance(sample.points) for sample in samples], axis=0)
    ways = np.array(found) if found else np.linalg.eigh(pooled)[1].T[-1:]
    rows = extended(np.zeros((0, dim)), ways, 0.3 * np.linalg.norm(ways, axis=1).min())[:DENSE_AXES]
    return (
        Layout(None, dim) if len(rows) == dim else Layout(completed(rows, pooled), len(rows), dim > SHARED_DENSE_AXES)
    )


def _simplest(cov: np.ndarray, count: float) -> np.ndarray:
    """A covariance, moved towards a sphere as far as sampling noise explains."""
    dim, variances = len(cov), np.diag(cov)
    sphere, floor = np.eye(dim) * variances.mean(), CLUSTER_VARIANCE_FLOOR * np.diag(variances)
    # Axes of unlike units are not pooled, since even a trace of a wide one would swamp a thin one.
    towards = sphere if np.ptp(np.log(variances)) < 3 else np.diag(variances)
    return shrink_covariances(cov[None], towards[None], np.array([count]))[0][0] * count / (count - 1) + floor


def _components(points: np.ndarray, members: np.ndarray, sample: Sample, layout: Layout) -> Side:
    """The Gaussian of each row of `members`, in the layout's axes and about the cloud's own mean."""
    rank, mean, law = layout.rank, layout.turned(sample.mean), m_step(points[:, : layout.rank], members)
    sizes, floor = sample.size * law.weights, CLUSTER_VARIANCE_FLOOR * np.diag(points[:, :rank].var(axis=0) + 1e-30)
    covs = pooled = _simplest(np.tensordot(law.weights, law.covs, 1) + floor, sample.size)[None]
    if len(sizes) > 1:
        volumes = np.maximum(np.trace(np.linalg.solve(pooled, law.covs), axis1=1, axis2=2) / rank, 1 / (1 + sizes))
        covs = (
            shrink_covariances(law.covs, volumes[:, None, None] * pooled, sizes)[0]
            + pooled / (1 + sizes[:, None, None]) ** 1.5
        )
    first = Normals((law.means - law.overall_mean + mean[:rank])[:, None], covs[:, None])
    if rank == len(mean):
        return Side(law.weights, (first,))
    rest = _covariance(layout.turned(sample.points)[:, rank:])
    rest = _simplest(rest + CLUSTER_VARIANCE_FLOOR**2 * np.trace(pooled[0]) * np.eye(len(rest)), sample.size)
    if layout.is_diagonal:
        return Side(law.weights, (first, Normals(mean[None, rank:, None], np.diag(rest)[None, :, None, None])))
    return Side(law.weights, (first, Normals(mean[None, None, rank:], rest[None, None])))


def _in_full(side: Side, points: np.ndarray, members: np.ndarray, count: float) -> tuple[Side, float]:
    """With each stream's own mean and covariance on every axis, and the share of that which is sampling noise."""
    blocks, law = law_from(side, Layout(None, 0)), m_step(points, members)
    sizes = count * law.weights
    covs, noise = shrink_covariances(law.covs, blocks.covs, sizes)
    offsets = law.means - law.overall_mean + blocks.overall_mean - blocks.means
    distances = np.einsum("kd,kd->k", offsets, np.linalg.solve(blocks.covs, offsets[..., None])[..., 0])
    means = blocks.means + offsets * np.clip(1 - points.shape[1] / (sizes * distances + 1e-30), 0, 1)[:, None]
    covs += np.maximum((1 + sizes) ** -1.5, 1e-3)[:, None, None] * blocks.covs
    return Side(law.weights, (Normals(means[:, None], covs[:, None]),)), law.weights @ noise


def law_from(side: Side, layout: Layout) -> Mixture:
    """The blocks as one mixture, in the task's own axes."""
    count = len(side.weights)
    means = np.hstack(
        [np.broadcast_to(each.means.reshape(len(each.means), -1), (count, each.means[0].size)) for each in side.blocks]
    )
    covs, rank = np.zeros((*means.shape, means.shape[1])), side.blocks[0].means.shape[2]
    covs[:, :rank, :rank] = side.blocks[0].covs[:, 0]
    for _, (rest,) in side.blocks[1:]:
        covs[:, rank:, rank:] = rest[0] if len(rest) == 1 else np.diag(rest[:, 0, 0])
    basis = layout.basis
    return unchecked_mixture(
        side.weights, *((means, covs) if basis is None else (means @ basis, basis.T @ covs @ basis))
    )


def _sides(
    points: Sequence[np.ndarray], members: Sequence[np.ndarray], samples: Sequence[Sample], layout: Layout
) -> tuple[list[Side], Layout]:
    """The layout widens to one dense block where the data show more than its blocks can hold."""
    sides = [_components(*each, layout) for each in zip(points, members, samples, strict=True)]
    dim = len(samples[0].mean)
    if layout.rank == dim or dim > (LONE_AXES if max(map(len, members)) > 1 else SHARED_DENSE_AXES):
        return sides, layout
    full = list(map(_in_full, sides, points, members, [sample.size for sample in samples]))
    return (
        (sides, layout)
        if min(noise for _, noise in full) > 0.5
        else ([side for side, _ in full], layout._replace(rank=dim))
    )


def _members(ends: Sequence[np.ndarray], count: float, most: int) -> np.ndarray:
    """Of a mixture on points, or on pairs if there are two `ends`. No component spans two islands at either."""
    points = np.hstack(ends)
    members = cluster_responsibilities(points, count, most, PRICE)
    labels = np.unique([island_labels(end, members, count) for end in ends], axis=1, return_inverse=True)[1].ravel()

    def refit(is_on: np.ndarray) -> np.ndarray:
        share = is_on.mean()
        is_one = share * count < 2 * (points.shape[1] + 4)
        return (
            np.ones((1, is_on.sum()))
            if is_one
            else cluster_responsibilities(points[is_on], share * count, 2 + int(share * most), PRICE)
        )

    return split_by_island(members, labels, refit)


def fitted(samples: Sequence[Sample], most: int = COMPONENTS) -> tuple[list[Side], Layout]:
    """A mixture for each cloud by itself."""
    layout = cloud_layout(samples)
    points = [layout.turned(sample.points) for sample in samples]
    members = [_members([z[:, : layout.rank]], sample.size, most) for z, sample in zip(points, samples, strict=True)]
    return _sides(points, members, samples, layout)


def _squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x, y = x.astype(np.float32), y.astype(np.float32)
    return np.sum(x**2, axis=1)[:, None] - 2 * x @ y.T + np.sum(y**2, axis=1)


def _nearest(points: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    parts, centre = np.array_split(points, 1 + len(points) // 2000), landmarks.mean(axis=0)
    return np.concatenate([_squared_distances(part - centre, landmarks - centre).argmin(axis=1) for part in parts])


def _cells(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of some landmarks each point is nearest to, and those cells' means."""
    return cell_means(points, _nearest(points, points[:LANDMARKS]))


def _in_turn(labels: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted cell one of its points, taken in turn so that all are used alike."""
    sizes, order = np.bincount(labels), np.argsort(wanted, kind="stable")
    turns = np.empty_like(order)
    turns[order] = np.arange(len(wanted))
    return np.argsort(labels, kind="stable")[(np.cumsum(sizes) - sizes)[wanted] + turns % sizes[wanted]]


def _pairs(start: np.ndarray, end: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of pairs drawn from the entropic plan between the two clouds' cells."""
    (early, sources), (late, sinks) = (_cells(points - points.mean(axis=0)) for points in (start, end))
    sent, met = (np.bincount(labels) / len(labels) for labels in (early, late))
    plan = sinkhorn(_squared_distances(sources, sinks) / 2, sent, met, 2 * noise, tolerance=1 / len(start))
    count, random = max(len(start), len(end)), np.random.default_rng(0)
    count *= -(-min(FITTED_POINTS, 8 * count) // count)
    # Each start is used equally often, and its ends are spread evenly over its row of the plan.
    rows = early[np.arange(count) % len(start)]
    edges = np.cumsum(plan / plan.sum(axis=1, keepdims=True), dtype=float)
    order = np.argsort(rows, kind="stable")
    sizes = np.bincount(rows)
    levels = np.empty(count)
    levels[order] = (
        np.arange(count) - (np.cumsum(sizes) - sizes)[rows[order]] + random.uniform(size=len(sizes))[rows[order]]
    ) / sizes[rows[order]]
    columns = np.searchsorted(edges, rows + levels).clip(max=plan.size - 1) % plan.shape[1]
    order = random.permutation(count)
    return (np.arange(count) % len(start))[order], _in_turn(late, columns[order])


def joint_fit(samples: Sequence[Sample], noise: float) -> tuple[Leg, Layout]:
    layout = cloud_layout(samples)
    points = [layout.turned(sample.points) for sample in samples]
    rows = _pairs(points[0][:, : layout.rank], points[1][:, : layout.rank], noise)
    ends = [each[row, : layout.rank] for each, row in zip(points, rows, strict=True)]
    members = _evened(_members(ends, min(sample.size for sample in samples), 2 * COMPONENTS), rows)
    (start, end), layout = _sides(
        [each[row] for each, row in zip(points, rows, strict=True)], [members] * 2, samples, layout
    )
    return Leg(start.weights, start.blocks, end.blocks), layout


def _evened(members: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
    """The pairs, reweighed so that each point of either cloud counts about equally, however often it was drawn."""
    weights = np.ones(members.shape[1])
    for row in [*rows] * 3:
        weights /= np.bincount(row, weights)[row]
    return members * (weights / weights.mean())
