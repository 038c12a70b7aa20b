"""Snapshots from one long table, whose rows each have a time."""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from nfist_jax.base.time_labels import parse_times
from nfist_jax.measures import Cloud
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.readers.tables import read_points

MOST_SNAPSHOTS: Final = 200
BINNING_ADVICE = (
    "; if it is a pseudotime, or varies from row to row, bin it first, as pandas.qcut(time, 5, labels=False) does"
)


def read_snapshots(table: Any, *, time: Any, columns: Any, where: Any, **settings: Any) -> Snapshots:
    return snapshots_from_points(read_points(table, columns=columns, where=where, time=time), **settings)


def snapshots_from_points(
    selected: Any, gamma: Any = None, masses: Any = None, growth_length: Any = None, **dynamics: Any
) -> Snapshots:
    """Make the task from the points, weights and times that were selected in a long table."""
    times, first_rows = np.unique(selected.times, return_index=True)
    if not 2 <= len(times) <= MOST_SNAPSHOTS:
        message = f"time must take 2 to {MOST_SNAPSHOTS} values, one for each snapshot, but takes {len(times):,}"
        raise ValueError(message + BINNING_ADVICE if len(times) > 1 else message)
    snapshots = [selected.at(time) for time in times]
    clouds = []
    for time, snapshot in zip(times, snapshots, strict=True):
        try:
            clouds.append(Cloud(snapshot, snapshot.weights))
        except ValueError as error:
            is_sparse = len(snapshot.points) <= snapshot.points.shape[1]
            advice = f". Time takes {len(times)} values{BINNING_ADVICE}" if is_sparse else ""
            raise ValueError(f"at time {time:.10g}: {error}{advice}") from None
    if isinstance(masses, str):
        if masses != "counts":
            raise ValueError(f'masses must be numbers, a mapping from times or "counts", but is {masses!r:.60}')
        masses = [
            len(snapshot.points) if snapshot.weights is None else snapshot.weights.sum() for snapshot in snapshots
        ]
    elif isinstance(masses, Mapping) or hasattr(masses, "to_dict"):
        masses = _masses_in_order(dict(masses), times, list(selected.labels[first_rows]))
    return Snapshots(clouds, times, gamma, masses=masses, growth_length=growth_length, **dynamics)


def _masses_in_order(masses: dict[Any, Any], times: np.ndarray, labels: list[Any]) -> list[Any]:
    """Return the mass at each time. The keys may be the times as the table writes them, or as numbers."""
    try:
        parsed = parse_times([*labels, *masses])
        snapshot_times, key_times = parsed[: len(labels)], parsed[len(labels) :]
    except ValueError:
        snapshot_times, key_times = times, parse_times(list(masses))
    matches = np.abs(snapshot_times[:, None] - key_times) <= 1e-5 * np.diff(snapshot_times).min()
    unmatched = np.flatnonzero(matches.sum(axis=1) != 1)
    if len(unmatched):
        label = labels[unmatched[0]]
        raise ValueError(f"masses must have one entry for the time {label}, but its keys are {list(masses)!s:.200}")
    return [list(masses.values())[index] for index in matches.argmax(axis=1)]
