"""Grids in time: steps that land on every stop, and graded knots that resolve boundary layers.

For layers of thickness a at the start and b at the end, the knots are evenly spaced in the stretched time

    s(t) = t + LAYER_WEIGHT (log(1 + t / a) - log(1 + (1 - t) / b)),    0 <= t <= 1.
"""

from typing import Any, Final

import numpy as np

from nfist_jax.base.linalg import namespace

# Each factor of e in a layer's thinness gets as many knots as this fraction of the horizon. A stored flow's time change
# is evaluated with it, so it cannot change.
LAYER_WEIGHT: Final = 0.08


def leg_steps(stops: Any, steps: int, start: Any = 0.0) -> tuple[Any, Any, Any]:
    """Divide the time from `start` to the last of `stops` into steps, of which each leg gets as many as any other.

    Return each step's leg, and the phases within that leg before and after it. With fewer steps than legs, some legs
    are passed over.
    """
    xp = namespace(stops)
    first_leg = xp.sum(stops[1:-1] <= start)
    leg_count = len(stops) - 1 - first_leg
    index = xp.arange(steps)
    legs_passed = index * leg_count // steps
    # The steps of each step's leg are those from `begin` up to `end`.
    begin, end = (-(-legs * steps // leg_count) for legs in (legs_passed, legs_passed + 1))
    skipped = xp.where(legs_passed == 0, (start - stops[first_leg]) / (stops[first_leg + 1] - stops[first_leg]), 0)
    before, after = (skipped + (1 - skipped) * (step - begin) / (end - begin) for step in (index, index + 1))
    return first_leg + legs_passed, before, xp.where(index + 1 == end, 1, after)


def times_in_legs(stops: Any, legs: Any, phases: Any) -> Any:
    """Return the times at these phases of these legs. A phase of 1 lands exactly on the leg's last stop."""
    return namespace(stops).where(phases == 1, stops[legs + 1], stops[legs] + phases * (stops[legs + 1] - stops[legs]))


def display_times(stops: np.ndarray, count: int) -> np.ndarray:
    """Return `count` times to show: equally spaced if the stops are, and otherwise with the stops among them."""
    if np.allclose(np.diff(stops), np.diff(stops).mean(), rtol=1e-3, atol=0):
        return np.linspace(stops[0], stops[-1], count)
    legs, _, phases = leg_steps(stops, count - 1, stops[0])
    return np.r_[stops[0], times_in_legs(stops, legs, phases)[:-1], stops[-1]]


def graded_knots(count: int, start_layer: float, end_layer: float, *, for_polynomials: bool = False) -> np.ndarray:
    """Return the ends of `count` intervals of [0, 1], which shrink to resolve boundary layers of these thicknesses."""
    # Float32 cannot tell thinner layers from the end itself.
    start_layer, end_layer = np.clip(start_layer, 1e-9, 1), np.clip(end_layer, 1e-5, 1)
    t = np.unique(
        np.r_[np.linspace(0, 1, 512), np.geomspace(start_layer / 64, 1, 512), 1 - np.geomspace(end_layer / 64, 1, 512)]
    )
    log_terms = np.log1p(t / start_layer) - np.log1p((1 - t) / end_layer)
    stretched = t + LAYER_WEIGHT * (log_terms - log_terms[0])
    levels = np.linspace(0, 1, count + 1)
    if for_polynomials:
        # Chebyshev spacing: a polynomial can turn far faster near the ends, and must not do so between the nodes.
        levels = np.sin(np.pi / 2 * levels) ** 2
    return np.interp(stretched[-1] * levels, stretched, t)
