"""How time is laid out: steps that land on every stop, and knots that crowd where a law changes fast."""

from typing import Any

import numpy as np

from nfist_jax.base.linalg import namespace

# Each factor of e in a layer's thinness gets as many knots as this share of the horizon.
LAYER_SHARE = 0.08


def leg_steps(stops: Any, steps: int, start: Any = 0.0) -> tuple[Any, Any, Any]:
    """Steps from `start` to the last of `stops`, of which each leg on the way gets as many as any other.

    For each step it gives its leg, and the shares of that leg that have passed before and after it. With fewer steps
    than legs, some legs are passed over.
    """
    xp = namespace(stops)
    first = xp.sum(stops[1:-1] <= start)
    legs, index = len(stops) - 1 - first, xp.arange(steps)
    later = index * legs // steps
    begin, end = (-(-each * steps // legs) for each in (later, later + 1))
    passed = xp.where(later == 0, (start - stops[first]) / (stops[first + 1] - stops[first]), 0)
    before, after = (passed + (1 - passed) * (each - begin) / (end - begin) for each in (index, index + 1))
    return first + later, before, xp.where(index + 1 == end, 1, after)


def at_shares(stops: Any, legs: Any, shares: Any) -> Any:
    """The times at these shares of these legs. A whole leg ends exactly on its stop."""
    return namespace(stops).where(shares == 1, stops[legs + 1], stops[legs] + shares * (stops[legs + 1] - stops[legs]))


def moments(stops: np.ndarray, count: int) -> np.ndarray:
    """`count` times to show: equally spaced if the stops are, and otherwise with the stops among them."""
    if np.allclose(np.diff(stops), np.diff(stops).mean(), rtol=1e-3, atol=0):
        return np.linspace(stops[0], stops[-1], count)
    legs, _, shares = leg_steps(stops, count - 1, stops[0])
    return np.r_[stops[0], at_shares(stops, legs, shares)[:-1], stops[-1]]


def knots_for(count: int, first: float, last: float, *, for_polynomials: bool = False) -> np.ndarray:
    """The ends of `count` intervals of time, which shrink to resolve layers as thin as `first` and `last`."""
    # Float32 cannot tell thinner layers from the end itself.
    first, last = np.clip(first, 1e-9, 1), np.clip(last, 1e-5, 1)
    t = np.unique(np.r_[np.linspace(0, 1, 512), np.geomspace(first / 64, 1, 512), 1 - np.geomspace(last / 64, 1, 512)])
    layers = np.log1p(t / first) - np.log1p((1 - t) / last)
    clock = t + LAYER_SHARE * (layers - layers[0])
    even = np.linspace(0, 1, count + 1)
    # A polynomial can turn far faster near the ends, and must not do so between the nodes.
    return np.interp(clock[-1] * (np.sin(np.pi / 2 * even) ** 2 if for_polynomials else even), clock, t)
