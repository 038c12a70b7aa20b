"""When to be where along a path: the least cost of one noiseless agent, by dynamic programming.

    V_(j+1)(t) = min over s of  V_j(t - s) + the integral of l(x_j, step_j / s, .) from t - s to t

The agent may also wait at each mark `j`. So it hurries over hills, keeps to a speed limit, and waits for a reward.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from nfist_jax.routes.survey import Survey

# A path is cut into this many steps, each surveyed at this many places and times. The clock has this many ticks.
STEPS, PLACES, TIMES, TICKS = 32, 4, 17, 512
DURATIONS = np.unique(np.round(2 ** np.arange(0, np.log2(TICKS), 0.25)).astype(int))
PHASES = np.linspace(0, 1, TIMES)
# From the surveyed times to the ticks.
AT_TICKS = np.maximum(1 - np.abs(np.linspace(0, TIMES - 1, TICKS + 1)[:, None] - np.arange(TIMES)), 0)
UP_TO_TICKS = scipy.integrate.cumulative_trapezoid(AT_TICKS, dx=1 / TICKS, axis=0, initial=0)


def interpolated(at: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Linearly, between the `rows`."""
    places = np.interp(at, knots, np.arange(len(knots)))
    before = np.minimum(places.astype(int), len(knots) - 2)
    return rows[before] + (places - before)[..., None] * (rows[before + 1] - rows[before])


class Timed(NamedTuple):
    """A path whose `points` lie at the lengths `arcs` along it, and on which the agent is at `marks` at the `phases`.

    `effort` is the part of the `cost` that pays for moving.
    """

    points: np.ndarray
    arcs: np.ndarray
    phases: np.ndarray
    marks: np.ndarray
    cost: float
    effort: float

    @property
    def length(self) -> float:
        return self.marks[-1]

    def at(self, phases: np.ndarray) -> np.ndarray:
        return interpolated(np.interp(phases, self.phases, self.marks), self.arcs, self.points)


class _Costs(NamedTuple):
    """Of standing at each mark and along each step, up to each tick; and of each step, by its duration and its tick."""

    waiting: np.ndarray
    passing: np.ndarray
    efforts: np.ndarray
    tides: np.ndarray


def _surveyed(survey: Survey, x: np.ndarray, lengths: np.ndarray, tolls: np.ndarray) -> _Costs:
    """The control's cost is asked at half time. Only its linear term, which a drift gives, follows the clock."""
    chords, middles = np.diff(x[::PLACES], axis=0), slice(PLACES // 2, None, PLACES)
    steps = chords * (lengths / (np.linalg.norm(chords, axis=1) + 1e-300))[:, None]
    spans = survey.horizon * DURATIONS[:, None] / TICKS
    costs, _, currents = survey.running(np.tile(x, (TIMES, 1)), PHASES.repeat(len(x)))
    moving = survey.running(np.tile(x[middles], (len(spans), 1)), 0.5, np.vstack(steps / spans[..., None])).costs
    costs, currents = costs.reshape(TIMES, -1), currents.reshape(TIMES, *x.shape)[:, middles]
    efforts = spans * (moving.reshape(-1, STEPS) - costs[TIMES // 2, middles])
    tides = np.nan_to_num(np.sum((currents - currents[TIMES // 2]) * steps, axis=-1), posinf=0, neginf=0)

    # Beyond this, sums would lose their digits.
    ceiling = np.fmin.reduce(costs, None) + 1e8 * ((lengths.sum() + survey.spread) / survey.horizon) ** 2
    standing = survey.horizon * UP_TO_TICKS @ (np.fmin(costs, ceiling) + tolls)
    passing = (standing[:, 1:] + standing[:, :-1]).reshape(-1, STEPS, PLACES).mean(axis=-1) / 2
    return _Costs(standing[:, ::PLACES].T, passing.T, np.fmin(efforts, 1e300).T, (AT_TICKS @ tides).T)


def _waited(values: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least cost of being at a mark at each tick, and the tick of arrival for that."""
    least = np.minimum.accumulate(early := values - waiting)
    return least + waiting, np.maximum.accumulate((early == least) * np.arange(TICKS + 1))


def _schedule(costs: _Costs, endings: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The least cost, its effort, and the ticks of arriving at and leaving each mark up to the one where it stops."""
    earlier = np.maximum(np.arange(TICKS + 1)[:, None] - DURATIONS, -1)
    rows, choices = [_waited(np.r_[0, np.full(TICKS, np.inf)], costs.waiting[0])], []
    for waiting, passing, efforts, tides in zip(costs.waiting[1:], *costs[1:], strict=True):
        options = np.r_[rows[-1][0] - passing, np.inf][earlier] + efforts
        choices.append(options.argmin(axis=1))
        rows.append(_waited(options[np.arange(TICKS + 1), choices[-1]] + passing + tides, waiting))

    totals = np.nan_to_num([values[-1] for values, _ in rows] + endings, nan=np.inf, posinf=np.inf)
    last = STEPS - int(totals[::-1].argmin())
    ticks, effort = [TICKS, rows[last][1][TICKS]], 0.0
    for step in reversed(range(last)):
        choice = choices[step][ticks[-1]]
        leaving = max(ticks[-1] - DURATIONS[choice], 0)
        ticks, effort = [*ticks, leaving, rows[step][1][leaving]], effort + abs(costs.efforts[step, choice])
    return totals[last], effort, np.array(ticks[::-1])


def timed(
    survey: Survey,
    legs: Sequence[np.ndarray],
    tolls: np.ndarray,
    ending: Callable[[np.ndarray], np.ndarray],
    *,
    may_stop: bool,
) -> Timed:
    """Along these polylines, with `tolls` for standing at their points, and a cost of `ending`.

    If it `may_stop`, the agent may end short in the last leg, once that cost only falls.
    """
    points = np.vstack(legs)
    arcs = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) + 1e-9 * survey.spread)]
    corners = np.r_[0, arcs[np.cumsum([len(leg) for leg in legs]) - 1]]
    counts = np.round(corners / arcs[-1] * (STEPS - len(legs))).astype(int) + np.arange(len(corners))
    places = np.interp(np.linspace(0, STEPS, STEPS * PLACES + 1), counts, corners)
    x, marks = interpolated(places, arcs, points), places[::PLACES]

    endings = ending(x[::PLACES])
    rises = np.flatnonzero(np.diff(endings) > 1e-6 * np.abs(endings[1:])) + 1
    endings[: rises.max(initial=counts[-2]) if may_stop else STEPS] = np.inf
    cost, effort, ticks = _schedule(_surveyed(survey, x, np.diff(marks), np.interp(places, arcs, tolls)), endings)
    return Timed(points, arcs, ticks / TICKS, marks.repeat(2)[: len(ticks)], cost, effort)
