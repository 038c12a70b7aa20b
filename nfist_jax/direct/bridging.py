"""Streams for a task whose only cost is the control's: a `Bridge` or `Snapshots`."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from nfist_jax.base.arrays import on_device
from nfist_jax.base.inputs import as_array
from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES, DRAWS, INTERVALS, THIN_LAYER
from nfist_jax.direct.growing import growing_legs
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.streaming import as_curves, attempt_on, leaning
from nfist_jax.measures import Cloud, Measure, Mixture
from nfist_jax.measures.host import checked_measure, host_mixture
from nfist_jax.pairing import clouds
from nfist_jax.pairing.inertial import in_order_of, of_first_order
from nfist_jax.pairing.layout import Layout, Leg, knots_of, layout_for, picked, stream_count, streams_of
from nfist_jax.pairing.mixtures import Side, in_pieces, paired, soft_side
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task
from nfist_jax.solution.doubts import Doubt, Kind

# A joint fit needs enough points at both ends. Otherwise the smaller cloud would limit the larger one's detail.
FEWEST_JOINT, MOST_UNEVEN = 100, 20
# A fit is doubted if, along some direction, its quantiles are off by this share of the std beyond sampling noise.
MOST_MISFIT = 0.12
# Descent is tried above this gap. Its end is all that a soft target leaves to guess, so there it nearly always gains.
ROUGH, SOFT_ROUGH = 0.04, 0.005
# Each step compares every stream with every other, so there are at most about this many, from this many pieces an end.
MOST_BENT_STREAMS, BENT_PIECES = 44, 16


def _misfit(sample: clouds.Sample, weights: np.ndarray, blocks: Sequence, layout: Layout) -> tuple[float, int]:
    """The largest distance between the cloud's law and the fit's, along some axes and random directions.

    With it comes that axis, counted from 1, or 0 for another direction.
    """
    dim, random = len(sample.mean), np.random.default_rng(0)
    axes = random.permutation(dim)[:48]
    ways = np.vstack([np.eye(dim)[axes], random.normal(size=(16, dim))])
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
    fitted = np.tensordot(weights, scipy.special.ndtr((places - means[:, None]) / np.sqrt(variances)[:, None]), 1)
    misses = np.abs(fitted - levels[:, None])
    distances = np.trapezoid(misses, places, axis=0) / values.std(axis=0)
    distances -= 3 / np.sqrt(min(sample.size, len(values)))
    worst = distances[: len(axes)].argmax()
    return float(distances.max()), int(axes[worst] + 1) if distances[worst] > MOST_MISFIT else 0


def _kept(cloud: Cloud, sample: clouds.Sample) -> Cloud:
    points = sample.points[np.arange(DRAWS) % len(sample.points)]
    weights = np.arange(DRAWS) < len(sample.points)
    return cloud._replace(points=as_array(points, "points"), weights=as_array(weights, "weights"))


def _mixtures(measures: Sequence[Measure], samples: dict[int, clouds.Sample]) -> list[Mixture]:
    laws: list[Mixture] = []
    for index, measure in enumerate(measures):
        sides, layout = clouds.fitted([samples[index]]) if index in samples else ([], Layout(None, 0))
        laws.append(clouds.law_from(sides[0], layout) if sides else host_mixture(measure))
    return laws


def _sides(measures: Sequence[Measure], samples: dict[int, clouds.Sample]) -> tuple[list[Side], Layout]:
    if len(samples) == len(measures):
        return clouds.fitted([*samples.values()])
    layout = layout_for(laws := _mixtures(measures, samples))
    return [Side(law.weights, layout.blocks(law)) for law in laws], layout


def _fit_doubt(samples: dict[int, clouds.Sample], sides: Sequence[Side], layout: Layout) -> Doubt | None:
    for index, sample in samples.items():
        misfit, axis = _misfit(sample, *sides[index][:2], layout)
        if misfit > MOST_MISFIT:
            return Doubt(Kind.MISFIT, (index + 1, len(sides), misfit, axis))
    return None


class Ends(NamedTuple):
    """A task's laws as components. `task` has its clouds thinned, or a soft target's as the mixture that was fitted."""

    task: Task
    sides: list[Side]
    layout: Layout
    doubt: Doubt | None


def _samples(task: Task) -> dict[int, clouds.Sample]:
    return {index: clouds.sample_of(each) for index, each in enumerate(task.laws()) if isinstance(each, Cloud)}


def _thinned(task: Task, samples: dict[int, clouds.Sample]) -> Task:
    laws: Any = task.laws()
    return task.with_laws([_kept(law, samples[index]) if index in samples else law for index, law in enumerate(laws)])


def _ends(task: Task, samples: dict[int, clouds.Sample]) -> Ends:
    (sides, layout), thinned = _sides(task.laws(), samples), _thinned(task, samples)
    doubt = _fit_doubt(samples, sides, layout)
    if task.kl_weight is None:
        return Ends(thinned, sides, layout, doubt)
    if 1 in samples:
        thinned = thinned._replace(target=checked_measure(clouds.law_from(sides[1], layout)))
    noise, weight = (float(each) * float(task.horizon) for each in (task.gamma, task.kl_weight))
    # Each piece of the start leans to the mode that is nearest to it, which the start as a whole would not show.
    pieces = in_pieces(sides[0], sides[1], noise, (None, 0))[0]
    return Ends(thinned, [sides[0], soft_side(pieces, sides[1], noise, weight)], layout, doubt)


def dense_ends(task: Task) -> Ends:
    """In the task's own axes, all in one block."""
    samples, layout = _samples(task), Layout(None, task.initial.dim)
    sides = [Side(law.weights, layout.blocks(law)) for law in _mixtures(task.laws(), samples)]
    return Ends(_thinned(task, samples), sides, layout, _fit_doubt(samples, sides, layout))


def has_closed_form(task: Task) -> bool:
    return isinstance(task, Bridge | Snapshots) and not task._has_drift() and task._dynamics().is_standard


def closed_form(task: Task, hints: Hints) -> Attempt | None:
    """A closed-form bridge for each pair of components, with weights from a transport plan."""
    if not has_closed_form(task):
        return None
    found = _closed_form(of_first_order(task))
    task, flow = on_device(in_order_of(task, found.task, found.flow))
    return found._replace(task=task, flow=flow)


def _closed_form(task: Task) -> Attempt:
    times, samples, masses = task.calendar(), _samples(task), getattr(task, "masses", None)
    stops, noise = (times - times[0]) / np.ptp(times), float(task.gamma) * float(task.horizon)
    counts = [sample.size for sample in samples.values()]
    is_plain_pair = len(samples) == len(stops) == 2 and task.kl_weight is None and masses is None
    if is_plain_pair and max(FEWEST_JOINT, max(counts) / MOST_UNEVEN) <= min(counts):
        leg, layout = clouds.joint_fit([*samples.values()], noise)
        doubt = _fit_doubt(samples, [Side(leg.weights, leg.starts), Side(leg.weights, leg.ends)], layout)
        task, legs = _thinned(task, samples), [leg]
    else:
        given, (task, sides, layout, doubt) = task, _ends(task, samples)
        if masses is None:
            pieces = [2 * COMPONENTS if index in samples else None for index in range(len(sides))]
            pairs = zip(itertools.pairwise(sides), itertools.pairwise(pieces), noise * np.diff(stops), strict=True)
            legs = [paired(*in_pieces(*pair, spread, budgets), spread)[0] for pair, budgets, spread in pairs]
        else:
            legs, length, orphans = growing_legs(given, sides, layout, noise * np.diff(stops))
            task, doubt = task._replace(growth_length=length), doubt or orphans
    is_exact = all(len(leg.weights) == 1 for leg in legs) and masses is None
    size = None if is_exact or not samples else stream_count(max(len(leg.weights) for leg in legs), is_coarse=True)
    return Attempt(task, streams_of(legs, layout, stops, noise, size), is_exact=is_exact, doubt=doubt)


def is_rough(task: Task, gap: float, tolerance: float) -> bool:
    return gap > min(ROUGH if task.kl_weight is None else SOFT_ROUGH, tolerance)


def bent_bridge(task: Task, hints: Hints) -> Attempt | None:
    """For descent on a bridge whose closed-form streams are rough. It starts from them, with fewer pieces."""
    if not isinstance(task, Bridge) or task.order == 2 and task.initial.dim > DENSE_AXES:
        return None
    given, task = task, of_first_order(task)
    task, sides, layout, doubt = _ends(task, _samples(task))
    noise = float(task.gamma) * float(task.horizon)
    if not 0 < layout.rank <= DENSE_AXES or not layout.is_diagonal and task.initial.dim > 2 * DENSE_AXES:
        return None
    start, end = in_pieces(sides[0], sides[1], noise, (BENT_PIECES, 0 if task.has_free_end() else BENT_PIECES))
    leg = paired(start, end, noise, most=MOST_BENT_STREAMS)[0]
    index = np.argsort(-leg.weights)[np.arange(stream_count(max(COMPONENTS, len(leg.weights)))) % len(leg.weights)]
    leg = Leg((leg.weights / np.bincount(index))[index], picked(leg.starts, index), picked(leg.ends, index))
    streams = streams_of([leg], layout, np.array([0.0, 1.0]), noise, len(index))
    (task, streams), knots = in_order_of(given, task, streams), knots_of(leg, noise, INTERVALS // 2, THIN_LAYER)
    return attempt_on(on_device(task), leaning(as_curves(streams, knots)))._replace(doubt=doubt)
