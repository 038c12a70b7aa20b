"""The methods for a task whose only cost is the control's: a `Bridge`, or `Snapshots` without a drift.

Between two Gaussian mixtures, the first guess is a mixture of Gaussian Schrödinger bridges:

    p_t = sum_ij plan_ij bridge_t(start_i, end_j)

Each bridge has a closed form, and `plan` is an entropic transport plan between the components, for the bridges' costs.
That is exact for one component at each end. Otherwise descent may improve on it.
"""

import itertools

import numpy as np

from nfist_jax.base.arrays import on_device
from nfist_jax.base.tuning import COMPONENTS, DENSE_AXES, INTERVALS, SMALL_GAP, THIN_LAYER
from nfist_jax.direct.fitted_laws import CloudSamples, cloud_samples, fit_laws, misfit_doubt, with_thinned_clouds
from nfist_jax.direct.growth_legs import growth_legs
from nfist_jax.direct.method import Attempt, Hints
from nfist_jax.direct.stream_descent import as_curves, break_symmetry, streams_attempt
from nfist_jax.pairing import clouds
from nfist_jax.pairing.block_mixtures import BlockMixture, select_components
from nfist_jax.pairing.inertial import first_order_bridge, restore_order
from nfist_jax.pairing.legs import Leg, knots_for_leg, padded_stream_count, streams_from_legs
from nfist_jax.pairing.mixtures import pair_components
from nfist_jax.pairing.pieces import cut_both_ends
from nfist_jax.problems.bridge import Bridge
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task

# Two clouds are fitted jointly, as pairs of points, only if each has so many points and neither has this many times the
# other's. Otherwise the smaller cloud would limit the larger one's detail.
FEWEST_JOINT_POINTS, MOST_JOINT_SIZE_RATIO = 100, 20
# Descent is tried on a bridge to a hard target whose gap is above this, a little under the default tolerance. A soft
# target's end is only guessed, so there descent nearly always gains, and the limit is `SMALL_GAP`.
HARD_BRIDGE_GAP = 0.04
# Each step of descent compares every stream with every other, so a bridge gets at most about this many streams, from
# this many pieces at each end.
MOST_OPTIMISED_STREAMS, OPTIMISED_PIECES = 44, 16


def has_closed_form(task: Task) -> bool:
    """Return whether the task's bridges between Gaussians have a closed form."""
    return isinstance(task, Bridge | Snapshots) and not task._has_drift() and task._dynamics().is_standard


def _can_fit_jointly(task: Task, samples: CloudSamples) -> bool:
    """Return whether the task joins two clouds of similar and sufficient sizes, with a hard target and no growth."""
    is_pair_of_clouds = len(samples) == len(task.calendar()) == 2
    if not is_pair_of_clouds or task.kl_weight is not None or getattr(task, "masses", None) is not None:
        return False
    sizes = [sample.effective_size for sample in samples.values()]
    return min(sizes) >= max(FEWEST_JOINT_POINTS, max(sizes) / MOST_JOINT_SIZE_RATIO)


def _paired_legs(mixtures: list[BlockMixture], samples: CloudSamples, leg_noises: np.ndarray) -> list[Leg]:
    """Return a leg between each two consecutive mixtures. One that was fitted to a cloud may be cut finer."""
    budgets = [2 * COMPONENTS if index in samples else None for index in range(len(mixtures))]
    legs = zip(itertools.pairwise(mixtures), itertools.pairwise(budgets), leg_noises, strict=True)
    return [
        pair_components(*cut_both_ends(start, end, noise, budget), noise)[0] for (start, end), budget, noise in legs
    ]


def _first_order_bridges(task: Task) -> Attempt:
    times, samples = task.calendar(), cloud_samples(task)
    stops, noise = (times - times[0]) / np.ptp(times), float(task.gamma) * float(task.horizon)
    has_growth = getattr(task, "masses", None) is not None
    if _can_fit_jointly(task, samples):
        leg, layout = clouds.fit_joint_mixture([*samples.values()], noise)
        doubt = misfit_doubt(
            samples, [BlockMixture(leg.weights, leg.starts), BlockMixture(leg.weights, leg.ends)], layout
        )
        fitted_task, legs = with_thinned_clouds(task, samples), [leg]
    else:
        fitted_task, mixtures, layout, doubt = fit_laws(task, samples)
        if has_growth:
            legs, growth_length, growth_doubt = growth_legs(task, mixtures, layout, noise * np.diff(stops))
            fitted_task, doubt = fitted_task._replace(growth_length=growth_length), doubt or growth_doubt
        else:
            legs = _paired_legs(mixtures, samples, noise * np.diff(stops))
    is_exact = all(len(leg.weights) == 1 for leg in legs) and not has_growth
    count = (
        None if is_exact or not samples else padded_stream_count(max(len(leg.weights) for leg in legs), is_coarse=True)
    )
    return Attempt(fitted_task, streams_from_legs(legs, layout, stops, noise, count), is_exact=is_exact, doubt=doubt)


def closed_form_bridges(task: Task, hints: Hints) -> Attempt | None:
    """Guess a closed-form bridge for each pair of components, with weights from a transport plan."""
    if not has_closed_form(task):
        return None
    attempt = _first_order_bridges(first_order_bridge(task))
    task, streams = on_device(restore_order(task, attempt.task, attempt.flow))
    return attempt._replace(task=task, flow=streams)


def needs_descent(task: Task, gap: float, tolerance: float) -> bool:
    """Return whether closed-form bridges that left this gap are worth improving by descent."""
    return gap > min(HARD_BRIDGE_GAP if task.kl_weight is None else SMALL_GAP, tolerance)


def heaviest_first_copies(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices that repeat streams up to `count`, the heaviest first, and the weights that copies divide."""
    indices = np.argsort(-weights)[np.arange(count) % len(weights)]
    return indices, (weights / np.bincount(indices))[indices]


def optimised_bridge(task: Task, hints: Hints) -> Attempt | None:
    """Guess streams for descent on a `Bridge`: the closed-form bridges as curves, between fewer pieces."""
    if not isinstance(task, Bridge) or (task.order == 2 and task.initial.dim > DENSE_AXES):
        return None
    first_order = first_order_bridge(task)
    fitted_task, (start, end), layout, doubt = fit_laws(first_order, cloud_samples(first_order))
    if not 0 < layout.rank <= DENSE_AXES or (not layout.is_diagonal and fitted_task.initial.dim > 2 * DENSE_AXES):
        return None
    noise = float(fitted_task.gamma) * float(fitted_task.horizon)
    budgets = OPTIMISED_PIECES, 0 if fitted_task.has_free_end() else OPTIMISED_PIECES
    leg = pair_components(*cut_both_ends(start, end, noise, budgets), noise, most=MOST_OPTIMISED_STREAMS)[0]
    indices, weights = heaviest_first_copies(leg.weights, padded_stream_count(max(COMPONENTS, len(leg.weights))))
    leg = Leg(weights, select_components(leg.starts, indices), select_components(leg.ends, indices))
    streams = streams_from_legs([leg], layout, np.array([0.0, 1.0]), noise, len(indices))
    task, streams = restore_order(task, fitted_task, streams)
    curves = as_curves(streams, knots_for_leg(leg, noise, INTERVALS // 2, THIN_LAYER))
    return streams_attempt(on_device(task), break_symmetry(curves))._replace(doubt=doubt)
