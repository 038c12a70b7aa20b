"""What a fit must own up to, in words: numbers that the data cannot pin down, and legs that it fits badly."""

from collections.abc import Iterator

import jax
import numpy as np

from nfist_jax.base.arrays import floats, on_device
from nfist_jax.learning.least_squares import MOST_CHANGE, Estimate
from nfist_jax.learning.prediction import speeds
from nfist_jax.learning.unknowns import learnt_leaves

# The information in a direction counts only beyond this many times what sampling noise alone would give.
NOISE_MULTIPLE = 4.0
# A number is loose if its standard error is over this share of its scale.
MOST_ERROR = 0.2
# A leg is fitted badly above this many nats, or if this share of its points is lost.
MOST_MISFIT, MOST_LOST = 0.5, 0.02
MOST_NAMED = 12


def _scales(estimate: Estimate) -> np.ndarray:
    """For each number, the change that would alter the drift by the agents' whole speed; up to four times that, if the
    number itself is larger. For the log of gamma it is 1."""
    there = on_device(estimate.unknowns)
    found = jax.device_get([speeds(leg, there) for leg in estimate.legs])
    drift, changes = (floats(each).mean(axis=0) for each in zip(*found, strict=True))
    spread = np.mean([floats(leg.starts).var(axis=1).mean() for leg in estimate.legs])
    duration, gamma = np.mean([float(leg.task.horizon) for leg in estimate.legs]), np.exp(estimate.unknowns[-1])
    units = np.sqrt((drift + gamma**2 / (spread + gamma * duration)) / (changes + 1e-200))
    return np.r_[np.clip(np.abs(estimate.unknowns), units, 4 * units)[:-1], 1]


def relative_errors(estimate: Estimate) -> np.ndarray:
    """Each unknown's standard error over its scale. It is 1 for one that the data say nothing of."""
    (hessian, noise), scales = estimate.information(), _scales(estimate)
    values, vectors = np.linalg.eigh(scales * (hessian - NOISE_MULTIPLE * noise) * scales[:, None])
    return np.sqrt(vectors**2 @ (1 / (1 + values.clip(0))))


def _loose_names(estimate: Estimate, learns_gamma: bool) -> list[str]:
    """An array is named whole if all of it is loose, or too much of it to list."""
    is_loose, names = relative_errors(estimate) > MOST_ERROR, []
    for name, leaf in learnt_leaves(estimate.legs[0].task.params).items():
        own, is_loose = is_loose[: leaf.size].reshape(leaf.shape), is_loose[leaf.size :]
        if own.sum() > MOST_NAMED:
            names.append(f"{own.sum()} of the {own.size} entries of {name}")
        else:
            names += [name + (str(index.tolist()) if leaf.ndim else "") for index in np.argwhere(own)]
    return names + ["gamma"] * bool(learns_gamma and is_loose[-1])


def cautions(estimate: Estimate, times: np.ndarray, *, learns_gamma: bool, is_field: bool) -> Iterator[str]:
    def legs(is_named: np.ndarray, figures: np.ndarray, form: str) -> str:
        named = [
            f"from t = {times[i]:.10g} to {times[i + 1]:.10g} ({form.format(figures[i])})"
            for i in np.flatnonzero(is_named)
        ]
        return ", ".join(named[:MOST_NAMED]) + (f" and {len(named) - MOST_NAMED} more" if named[MOST_NAMED:] else "")

    _, change, misfit, lost = estimate.found
    if (is_bad := ~(misfit < MOST_MISFIT)).any():
        remedy = "give a drift" if is_field else "check the drift's form, or start params nearer their true values"
        yield (
            f"the learnt dynamics fit badly {legs(is_bad, misfit, '{:.2g} nats')}, so do not trust their numbers or "
            f"forecasts; {remedy}. The noise is the same on every axis, so also check the columns' units"
        )
    if (lost > MOST_LOST).any():
        where = legs(lost > MOST_LOST, lost, "{:.0%}")
        yield f"the drift is not finite on some paths {where}; define it wherever noise may lead"
    if (change > 2 * MOST_CHANGE).any():
        steps = np.array([int(leg.steps) for leg in estimate.legs])
        yield (
            f"the drift changes too fast to be followed {legs(change > 2 * MOST_CHANGE, steps, '{} steps')}, so the "
            "numbers may be off; eliminate its fastest variables"
        )
    if not estimate.is_settled:
        yield "the fit was still improving when it stopped; fit again from its params"
    if not is_field and (names := _loose_names(estimate, learns_gamma)):
        yield (
            f"the snapshots cannot pin down {', '.join(names)}: other values fit as well. Fix some of them, or add "
            "snapshots from far off the steady state. A network's weights are never pinned down, but its drift may be"
        )
