"""When to be where along a path: the least cost of one noiseless agent, by dynamic programming.

Stations x_j cut the path into steps. With l(x, v, t) the running cost, the least cost of being at one at time t is

    V_(j+1)(t) = min over s of  V_j(t - s) + the integral from t - s to t of l(x_j, (x_(j+1) - x_j) / s, .).

The agent may also wait at each station. So it hurries over hills, keeps to a speed limit, and waits for a reward.
"""

from collections.abc import Callable, Sequence
from typing import Final, NamedTuple

import numpy as np
import scipy

from nfist_jax.routes.cost_probe import CostProbe

# The steps of a path. The speed is constant within each, so with fewer the agent could not hurry over a narrow hill.
PATH_STEPS = 32
# The cost is probed at this many points of each step, so that a thin ridge is seldom stepped over.
POINTS_PER_STEP = 4
# The cost is probed at this many times, each a pass over the path, and is linear between them. An odd number includes
# the middle of the horizon.
PROBED_TIMES = 17
# The ticks of the horizon. A step takes at least one, so the agent can go up to 16 times as fast as on average.
CLOCK_TICKS = 512
# The ticks that a step may take. A quarter of an octave apart, they miss the best speed by about a tenth at most.
STEP_DURATIONS = np.unique(np.round(2 ** np.arange(0, np.log2(CLOCK_TICKS), 0.25)).astype(int))

PROBED_PHASES: Final = np.linspace(0, 1, PROBED_TIMES)
# These matrices take values at the probed times to their linear interpolant at each tick, and to its integral so far.
INTERPOLATE_TO_TICKS: Final = np.maximum(
    1 - np.abs(np.linspace(0, PROBED_TIMES - 1, CLOCK_TICKS + 1)[:, None] - np.arange(PROBED_TIMES)), 0
)
INTEGRATE_TO_TICKS: Final = scipy.integrate.cumulative_trapezoid(
    INTERPOLATE_TO_TICKS, dx=1 / CLOCK_TICKS, axis=0, initial=0
)


def interpolate_rows(queries: np.ndarray, knots: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Interpolate linearly between the `rows`, which are the values at the `knots`."""
    indices = np.interp(queries, knots, np.arange(len(knots)))
    before = np.minimum(indices.astype(int), len(knots) - 2)
    return rows[before] + (indices - before)[..., None] * (rows[before + 1] - rows[before])


class TimedPath(NamedTuple):
    """A polyline whose `points` lie at the `arc_lengths`, and along which the agent has `travelled` by the `phases`.

    `control_cost` is the part of the `cost` that pays for moving.
    """

    points: np.ndarray
    arc_lengths: np.ndarray
    phases: np.ndarray
    travelled: np.ndarray
    cost: float
    control_cost: float

    @property
    def length(self) -> float:
        """The distance that the agent travels, which is less than the polyline's if it stops short."""
        return self.travelled[-1]

    def at(self, phases: np.ndarray) -> np.ndarray:
        """Return the agent's positions at these phases."""
        return interpolate_rows(np.interp(phases, self.phases, self.travelled), self.arc_lengths, self.points)


class _CostTables(NamedTuple):
    """What the dynamic programme adds up. Each table has a row for each station, or for each step."""

    # The cost of standing at a station, and that of standing along a step, from the start up to each tick.
    waiting: np.ndarray
    passing: np.ndarray
    # The control cost of a step in the middle of the horizon, for each duration.
    control: np.ndarray
    # What the drift's change since the middle of the horizon adds to that, at each tick of arrival.
    drift_changes: np.ndarray


def _cost_tables(probe: CostProbe, x: np.ndarray, step_lengths: np.ndarray, confinement: np.ndarray) -> _CostTables:
    """Probe the costs along the points `x`. Of the control cost, only a drift's linear term may change with time."""
    step_middles, middle_time = slice(POINTS_PER_STEP // 2, None, POINTS_PER_STEP), PROBED_TIMES // 2
    at_rest = probe.running_cost(np.tile(x, (PROBED_TIMES, 1)), PROBED_PHASES.repeat(len(x)))
    costs = at_rest.costs.reshape(PROBED_TIMES, -1)
    linear_costs = at_rest.velocity_gradients.reshape(PROBED_TIMES, *x.shape)[:, step_middles]

    chords = np.diff(x[::POINTS_PER_STEP], axis=0)
    steps = chords * (step_lengths / (np.linalg.norm(chords, axis=1) + 1e-300))[:, None]
    durations = probe.horizon * STEP_DURATIONS[:, None] / CLOCK_TICKS
    velocities = np.vstack(steps / durations[..., None])
    moving_costs = probe.running_cost(np.tile(x[step_middles], (len(durations), 1)), 0.5, velocities).costs
    control = durations * (moving_costs.reshape(-1, PATH_STEPS) - costs[middle_time, step_middles])
    drift_changes = np.sum((linear_costs - linear_costs[middle_time]) * steps, axis=-1)
    drift_changes = INTERPOLATE_TO_TICKS @ np.nan_to_num(drift_changes, posinf=0, neginf=0)

    # Beyond this, sums would lose their digits.
    ceiling = np.fmin.reduce(costs, None) + 1e8 * ((step_lengths.sum() + probe.spread) / probe.horizon) ** 2
    standing = probe.horizon * INTEGRATE_TO_TICKS @ (np.fmin(costs, ceiling) + confinement)
    passing = (standing[:, 1:] + standing[:, :-1]).reshape(-1, PATH_STEPS, POINTS_PER_STEP).mean(axis=-1) / 2
    return _CostTables(standing[:, ::POINTS_PER_STEP].T, passing.T, np.fmin(control, 1e300).T, drift_changes.T)


def _allow_waiting(arrival_costs: np.ndarray, waiting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least cost of being at a station at each tick, and the tick of arrival that gives it."""
    net_costs = arrival_costs - waiting
    least = np.minimum.accumulate(net_costs)
    return least + waiting, np.maximum.accumulate((net_costs == least) * np.arange(CLOCK_TICKS + 1))


def _best_schedule(tables: _CostTables, terminal_costs: np.ndarray) -> tuple[float, float, np.ndarray]:
    """Return the least cost, its control cost, and the ticks of arriving at and leaving each station on the way."""
    every_tick = np.arange(CLOCK_TICKS + 1)
    # A step that would have to start before time zero gets the index -1, where an infinite cost is appended.
    departures = np.maximum(every_tick[:, None] - STEP_DURATIONS, -1)
    values, arrivals = _allow_waiting(np.r_[0, np.full(CLOCK_TICKS, np.inf)], tables.waiting[0])
    final_values, arrival_ticks, best_durations = [values[-1]], [arrivals], []
    for step in range(PATH_STEPS):
        options = np.r_[values - tables.passing[step], np.inf][departures] + tables.control[step]
        best_durations.append(options.argmin(axis=1))
        arrival_costs = options[every_tick, best_durations[-1]] + tables.passing[step] + tables.drift_changes[step]
        values, arrivals = _allow_waiting(arrival_costs, tables.waiting[step + 1])
        final_values.append(values[-1])
        arrival_ticks.append(arrivals)

    # Trace back from the best station to end at. Of equally good ones, that is the farthest.
    totals = np.nan_to_num(np.array(final_values) + terminal_costs, nan=np.inf, posinf=np.inf)
    last_station = PATH_STEPS - int(totals[::-1].argmin())
    ticks, control_cost = [CLOCK_TICKS, arrival_ticks[last_station][CLOCK_TICKS]], 0.0
    for step in reversed(range(last_station)):
        duration_index = best_durations[step][ticks[-1]]
        departure = max(ticks[-1] - STEP_DURATIONS[duration_index], 0)
        ticks += [departure, arrival_ticks[step][departure]]
        control_cost += abs(tables.control[step, duration_index])
    return totals[last_station], control_cost, np.array(ticks[::-1])


def time_path(
    probe: CostProbe,
    polylines: Sequence[np.ndarray],
    confinement: np.ndarray,
    terminal_cost: Callable[[np.ndarray], np.ndarray],
    *,
    may_stop: bool,
) -> TimedPath:
    """Find the best timing along the polylines, end to end. `confinement` adds to the running cost at their points.

    If it `may_stop`, the agent may end short on the last polyline, from where the terminal cost only falls.
    """
    points = np.vstack(polylines)
    arc_lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1) + 1e-9 * probe.spread)]
    # Each waypoint is a station, and each polyline has at least one step.
    waypoint_arcs = np.r_[0, arc_lengths[np.cumsum([len(polyline) for polyline in polylines]) - 1]]
    spare_steps = np.round(waypoint_arcs / arc_lengths[-1] * (PATH_STEPS - len(polylines))).astype(int)
    waypoint_stations = spare_steps + np.arange(len(waypoint_arcs))
    probed_stations = np.linspace(0, PATH_STEPS, PATH_STEPS * POINTS_PER_STEP + 1)
    probed_arcs = np.interp(probed_stations, waypoint_stations, waypoint_arcs)
    x, station_arcs = interpolate_rows(probed_arcs, arc_lengths, points), probed_arcs[::POINTS_PER_STEP]

    terminal_costs = terminal_cost(x[::POINTS_PER_STEP])
    rises = np.flatnonzero(np.diff(terminal_costs) > 1e-6 * np.abs(terminal_costs[1:])) + 1
    first_allowed_end = rises.max(initial=waypoint_stations[-2]) if may_stop else PATH_STEPS
    terminal_costs[:first_allowed_end] = np.inf

    tables = _cost_tables(probe, x, np.diff(station_arcs), np.interp(probed_arcs, arc_lengths, confinement))
    cost, control_cost, ticks = _best_schedule(tables, terminal_costs)
    return TimedPath(points, arc_lengths, ticks / CLOCK_TICKS, station_arcs.repeat(2)[: len(ticks)], cost, control_cost)
