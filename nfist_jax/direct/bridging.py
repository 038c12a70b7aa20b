"""Streams for a task whose only cost is the control's: a `Bridge` or `Snapshots`. They need no descent."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from nfist_jax.base.arrays import as_array, floats
from nfist_jax.direct import clouds
from nfist_jax.direct.bending import Guess
from nfist_jax.direct.guesses import MOST_BENT_AXES, guess_for, with_bends
from nfist_jax.direct.layout import Layout, Leg, knots_of, layout_for, picked, streams_of
from nfist_jax.direct.outcome import Outcome
from nfist_jax.direct.pairing import Side, in_pieces, paired, soft_side
from nfist_jax.measures import Cloud, Measure
from nfist_jax.measures.clusters import Law, law_of
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots

# A joint fit needs enough points at both ends. Otherwise the smaller cloud would limit the larger one's detail.
FEWEST_JOINT, MOST_UNEVEN = 100, 20
# A solution keeps this many points of each cloud, for its pictures.
KEPT_POINTS = 1024
# A cloud's law is itself an estimate, so it may be cut into fewer and coarser pieces.
CLOUD_PIECES = 48
# A fit is doubted if, along some direction, its quantiles are off by this share of the std beyond sampling noise.
MOST_MISFIT = 0.12
# Descent on a bridge starts from at least this many streams, on splines that resolve thin layers at the ends.
FEWEST_BENT, INTERVALS, LAYER = 24, 24, 0.01


def _misfit(sample: clouds.Sample, weights: np.ndarray, blocks: Sequence, layout: Layout) -> float:
    """The largest distance between the cloud's law and the fit's, along some axes and random directions."""
    dim, random = len(sample.mean), np.random.default_rng(0)
    ways = np.vstack([np.eye(dim)[random.permutation(dim)[:48]], random.normal(size=(16, dim))])
    values = np.sort(sample.points[:2000] @ ways.T, axis=0)
    pieces = np.split(layout.turned(ways), [layout.rank], axis=1)
    pieces = [piece.reshape(len(ways), *block.means.shape[1:]) for piece, block in zip(pieces, blocks, strict=False)]
    means: Any = sum(np.einsum("wbr,kbr->kw", piece, block.means) for piece, block in zip(pieces, blocks, strict=True))
    variances: Any = sum(
        np.einsum("wbr,kbrs,wbs->kw", piece, block.covs, piece, optimize=True)
        for piece, block in zip(pieces, blocks, strict=True)
    )
    levels = (np.arange(64) + 0.5) / 64
    places = np.quantile(values, levels, axis=0)
    misses = np.abs(
        np.tensordot(weights, scipy.special.ndtr((places - means[:, None]) / np.sqrt(variances)[:, None]), 1)
        - levels[:, None]
    )
    distances = np.trapezoid(misses, places, axis=0) / values.std(axis=0)
    return float(np.max(distances) - 3 / np.sqrt(min(sample.size, len(values))))


def _kept(cloud: Cloud, sample: clouds.Sample) -> Cloud:
    points = sample.points[np.arange(KEPT_POINTS) % len(sample.points)]
    weights = np.arange(KEPT_POINTS) < len(sample.points)
    return cloud._replace(points=as_array(points, "points"), weights=as_array(weights, "weights"))


def _sides(measures: Sequence[Measure], samples: dict[int, clouds.Sample]) -> tuple[list[Side], Layout]:
    if len(samples) == len(measures):
        return clouds.fitted([*samples.values()])
    laws: list[Law] = []
    for index, measure in enumerate(measures):
        sides, layout = clouds.fitted([samples[index]]) if index in samples else ([], Layout(None, 0))
        laws.append(clouds.law_from(sides[0], layout) if sides else law_of(measure))
    layout = layout_for(laws)
    return [Side(law.weights, layout.blocks(law)) for law in laws], layout


def _guess(task: Bridge, start: Side, end: Side, layout: Layout, noise: float) -> Guess | None:
    """Each pair of whole components, in copies that lean apart. Descent then cuts the wide ones as it needs."""
    is_large = (
        layout.rank > MOST_BENT_AXES
        or layout.rank == 0
        or not layout.is_diagonal
        and task.initial.dim > 2 * MOST_BENT_AXES
    )
    if is_large:
        return None
    leg, rows, columns = paired(start, end, noise, most=64)
    index = np.argsort(-leg.weights)[np.arange(max(FEWEST_BENT, len(rows))) % len(rows)]
    leg = Leg((leg.weights / np.bincount(index))[index], picked(leg.starts, index), picked(leg.ends, index))
    streams = streams_of([leg], layout, np.array([0.0, 1.0]), noise, len(index))
    guess = guess_for(task, streams, rows[index], columns[index], knots_of(leg, noise, INTERVALS, LAYER))
    lean = np.random.default_rng(0).normal(size=(len(index), layout.rank, 1)) * floats(guess.scales[0])[0] / 4
    return with_bends(guess, lean * np.sin(np.pi * np.arange(1, INTERVALS + 3) / (INTERVALS + 2)))


def bridged(task: Bridge | Snapshots) -> Outcome:
    measures = task.measures if isinstance(task, Snapshots) else (task.initial, task.target)
    times = floats(task.times) if isinstance(task, Snapshots) else np.array([0.0, 1.0])
    stops, noise = (times - times[0]) / np.ptp(times), float(task.gamma) * float(task.horizon)
    samples = {index: clouds.sample_of(each) for index, each in enumerate(measures) if isinstance(each, Cloud)}
    counts, is_soft, guess = [sample.size for sample in samples.values()], task.kl_weight is not None, None
    kept = [_kept(each, samples[index]) if isinstance(each, Cloud) else each for index, each in enumerate(measures)]

    if (
        len(samples) == len(measures) == 2
        and not is_soft
        and max(FEWEST_JOINT, max(counts) / MOST_UNEVEN) <= min(counts)
    ):
        leg, layout = clouds.joint_fit([*samples.values()], noise)
        legs, sides = [leg], [Side(leg.weights, leg.starts), Side(leg.weights, leg.ends)]
    else:
        sides, layout = _sides(measures, samples)
        ends = sides
        if is_soft:
            kept[1] = clouds.law_from(sides[1], layout).measure() if 1 in samples else kept[1]
            ends = [sides[0], soft_side(sides[0], sides[1], noise, floats(task.kl_weight).item() * float(task.horizon))]
        pieces = [CLOUD_PIECES if index in samples else None for index in range(len(measures))]
        pairs = zip(itertools.pairwise(ends), itertools.pairwise(pieces), noise * np.diff(stops), strict=True)
        legs = [paired(*in_pieces(*pair, heat, budgets), heat)[0] for pair, budgets, heat in pairs]
        if isinstance(task, Bridge) and any(len(side.weights) > 1 for side in sides):
            guess = _guess(task, ends[0], ends[1], layout, noise)

    misfits = {index: _misfit(sample, *sides[index], layout) for index, sample in samples.items()}
    doubts = [
        f"cloud {index + 1} of {len(measures)} is not fitted well: along one direction it is off by "
        f"{misfit:.0%} of its std. Take logs of skewed columns, keep fewer columns, or give a Mixture"
        for index, misfit in misfits.items()
        if misfit > MOST_MISFIT
    ]
    task = task._replace(
        initial=kept[0], target=kept[-1], **{"_between": tuple(kept[1:-1])} if isinstance(task, Snapshots) else {}
    )
    is_exact = all(len(leg.weights) == 1 for leg in legs)
    return Outcome(
        task, streams_of(legs, layout, stops, noise), doubt=next(iter(doubts), None), is_exact=is_exact, guess=guess
    )
