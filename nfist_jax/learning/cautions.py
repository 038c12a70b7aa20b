"""What a fit must own up to, in words: numbers that the data cannot pin down, and legs that it fits badly."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from nfist_jax.base.arrays import as_float64, on_device
from nfist_jax.base.tuning import MOST_NAMED, SMALL_FRACTION
from nfist_jax.learning.least_squares import MOST_CHANGE, Estimate
from nfist_jax.learning.prediction import speeds
from nfist_jax.learning.stages import Learnt
from nfist_jax.learning.unknowns import learnt_leaves
from nfist_jax.problems.field import Field

# The information in a direction counts only beyond this many times what sampling noise alone would give.
NOISE_MULTIPLE = 4.0
# A number is loose if its standard error is over this share of its scale.
MOST_ERROR = 0.2
# A leg is fitted badly above this many nats, or if this share of its points is lost.
MOST_MISFIT = 0.3
# Unequal noise is reported if it moves a number by this share of its scale, and chance would show it this rarely.
FALSE_ALARMS = 0.005


class Speeds(NamedTuple):
    """What `speeds` finds, with a row for each leg."""

    drift: np.ndarray
    changes: np.ndarray
    jacobian: np.ndarray


def whole_numbers(params: Any) -> str | None:
    paths = [path for path, leaf in jax.tree.leaves_with_path(params) if jax.dtypes.issubdtype(leaf.dtype, np.integer)]
    names = ", ".join(f"params{jax.tree_util.keystr(path)}" for path in paths)
    return f"integers are not learnt, so {names} will stay as given; to learn 1, write 1.0" if paths else None


def _scales(estimate: Estimate, seen: Speeds) -> np.ndarray:
    """For each number, the change that would alter the drift by the agents' whole speed; up to four times that, if the
    number itself is larger. For the log of gamma it is 1."""
    spread = np.mean([as_float64(leg.starts).var(axis=1).mean() for leg in estimate.legs])
    duration, gamma = np.mean([float(leg.task.horizon) for leg in estimate.legs]), np.exp(estimate.unknowns[-1])
    speed = seen.drift.mean() + gamma**2 / (spread + gamma * duration)
    units = np.sqrt(speed / (seen.changes.mean(axis=0) + 1e-200))
    return np.r_[np.clip(np.abs(estimate.unknowns), units, 4 * units)[:-1], 1]


def _relative_errors(estimate: Estimate, scales: np.ndarray) -> np.ndarray:
    """Each unknown's standard error over its scale. It is 1 for one that the data say nothing of."""
    hessian, noise = estimate.information()
    values, vectors = np.linalg.eigh(np.nan_to_num(scales * (hessian - NOISE_MULTIPLE * noise) * scales[:, None]))
    return np.sqrt(vectors**2 @ (1 / (1 + values.clip(0))))


def _shifts_by_axis(found: Learnt) -> np.ndarray:
    """How far the numbers would move if each axis had its own gamma. They stay unless the data call for that."""
    estimate, dim = found.estimate, found.estimate.by_axis.shape[-1]
    jacobian = np.concatenate([estimate.halves.mean(axis=1), estimate.by_axis], axis=-1)
    jacobian, count = jacobian.reshape(-1, jacobian.shape[-1]), len(estimate.unknowns)
    hessian = jacobian.T @ jacobian + np.diag(np.r_[found.prior.precisions(estimate.unknowns), np.ones(dim)])
    hessian += np.diag(1e-7 * np.diag(hessian) + 1e-300)
    gradient = jacobian.T @ estimate.found.residuals.ravel() + np.r_[found.prior.gradient(estimate.unknowns), [0] * dim]
    free, tied = (-np.linalg.solve(hessian[:size, :size], gradient[:size]) for size in (count + dim, count))
    is_called_for = gradient[:count] @ tied - gradient @ free > scipy.stats.chi2.isf(FALSE_ALARMS, dim)
    return is_called_for * (free[:count] - tied)[:-1]


def _named(params: Any, flags: np.ndarray) -> list[str]:
    leaves = learnt_leaves(params).items()
    names = [f"{name}{list(index) or ''}" for name, leaf in leaves for index in np.ndindex(leaf.shape)]
    chosen = [name for name, flag in zip(names, flags, strict=True) if flag]
    return chosen if len(chosen) <= MOST_NAMED else [f"{len(chosen)} of the {len(names)} numbers in params"]


def _of_numbers(found: Learnt) -> Iterator[str]:
    estimate, params, there = found.estimate, found.task.params, on_device(found.estimate.unknowns)
    seen = Speeds(*map(as_float64, zip(*jax.device_get([speeds(leg, there) for leg in estimate.legs]), strict=True)))
    scales = _scales(estimate, seen)
    is_loose = _relative_errors(estimate, scales) > MOST_ERROR
    if loose := _named(params, is_loose[:-1]) + (["gamma"] if found.prior.learns_gamma and is_loose[-1] else []):
        aside = ". That is usual for a network's weights, whose drift may still be right"
        yield (
            f"the snapshots cannot pin down {', '.join(loose)}: other values fit as well. Give some of them, or add "
            f"snapshots from far off the steady state{aside if is_loose[:-1].sum() > MOST_NAMED else ''}"
        )
    biased = _named(params, np.abs(_shifts_by_axis(found)) > MOST_ERROR / 2 * scales[:-1])
    if biased and found.task.initial.dim > 1:
        yield (
            f"the noise differs between the axes, but the fit has one gamma, which biases {', '.join(biased)}; "
            "rescale the columns until their noise is alike"
        )
    durations = np.diff(found.task.calendar())
    turns = np.median(np.abs(np.linalg.eigvals(np.nan_to_num(seen.jacobian)).imag).max(axis=1) * durations) / 2 / np.pi
    if learnt_leaves(params) and turns > 0.5 and np.ptp(durations) < 0.05 * durations.mean():
        yield (
            f"the learnt drift makes {turns:.2g} turns from one snapshot to the next, so a slower one may fit as well; "
            "start params from slower rates, or add a snapshot at an uneven time"
        )


def _of_field(found: Learnt) -> Iterator[str]:
    estimate, prior = found.estimate, found.prior
    if len(estimate.legs) == 1:
        yield "two snapshots cannot pin down a field or its noise, so this is only one that joins them; add a snapshot"
    elif prior.learns_gamma:
        hessian = estimate.information()[0] + np.diag(prior.precisions(estimate.unknowns))
        if np.linalg.inv(hessian)[-1, -1] > (2 * MOST_ERROR) ** 2:
            yield "the snapshots cannot pin down gamma: other values fit as well, with another field. Give gamma"


def _of_legs(found: Learnt) -> Iterator[str]:
    times, (_, change, _, lost) = found.task.calendar(), found.estimate.found

    def named(is_named: np.ndarray, figures: np.ndarray, form: str) -> str:
        places = np.flatnonzero(is_named)
        legs = [f"from t = {times[i]:.10g} to {times[i + 1]:.10g} ({form.format(figures[i])})" for i in places]
        return ", ".join(legs[:MOST_NAMED]) + (f" and {len(legs) - MOST_NAMED} more" if legs[MOST_NAMED:] else "")

    if (is_bad := ~(found.misfit < MOST_MISFIT)).any():
        is_field = isinstance(found.task.params, Field)
        remedy = "give a drift" if is_field else "check the drift's form, or start params nearer their true values"
        yield (
            f"the learnt dynamics fit badly {named(is_bad, found.misfit, '{:.2g} nats')}, so do not trust their "
            f"numbers or forecasts; {remedy}. Also look for outliers, and for columns of unlike units"
        )
    if (is_lost := lost > SMALL_FRACTION).any():
        yield f"the drift is not finite on some paths {named(is_lost, lost, '{:.0%}')}; define it everywhere"
    if (is_fast := change > 2 * MOST_CHANGE).any():
        steps = np.array([int(leg.steps) for leg in found.estimate.legs])
        yield (
            f"the drift changes too fast to be followed {named(is_fast, steps, '{} steps')}, so the numbers may be "
            "off; eliminate its fastest variables"
        )


def cautions(found: Learnt) -> Iterator[str]:
    yield from _of_legs(found)
    if not found.estimate.is_settled:
        yield "the fit was still improving when it stopped; fit again from its params"
    yield from _of_field(found) if isinstance(found.task.params, Field) else _of_numbers(found)
