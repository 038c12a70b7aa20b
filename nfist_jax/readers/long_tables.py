"""Snapshots from one long table, whose rows each have a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nfist_jax.base.time_labels import parse_times
from nfist_jax.measures import Cloud
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.readers.tables import read_points

MOST_SNAPSHOTS = 200


def read_snapshots(table: Any, *, time: Any, columns: Any, where: Any, **settings: Any) -> Snapshots:
    return from_points(read_points(table, columns=columns, where=where, time=time), **settings)


def from_points(
    found: Any, gamma: Any = None, masses: Any = None, growth_length: Any = None, **dynamics: Any
) -> Snapshots:
    """From the points, weights and times that were selected in a long table."""
    times, firsts = np.unique(found.times, return_index=True)
    advice = (
        "; if it is a pseudotime, or varies from row to row, bin it first, as pandas.qcut(time, 5, labels=False) does"
    )
    if not 2 <= len(times) <= MOST_SNAPSHOTS:
        raise ValueError(
            f"time must take 2 to {MOST_SNAPSHOTS} values, one for each snapshot, but takes {len(times):,}"
            + advice * (len(times) > 1)
        )
    parts, clouds = [found.at(time) for time in times], []
    for time, part in zip(times, parts, strict=True):
        try:
            clouds.append(Cloud(part, part.weights))
        except ValueError as error:
            is_sparse = len(part.points) <= part.points.shape[1]
            raise ValueError(
                f"at time {time:.10g}: {error}{f'. Time takes {len(times)} values{advice}' * is_sparse}"
            ) from None
    if isinstance(masses, str):
        if masses != "counts":
            raise ValueError(f'masses must be numbers, a mapping from times or "counts", but is {masses!r:.60}')
        masses = [len(part.points) if part.weights is None else part.weights.sum() for part in parts]
    elif isinstance(masses, Mapping) or hasattr(masses, "to_dict"):
        masses = _in_order(dict(masses), times, list(found.labels[firsts]))
    return Snapshots(clouds, times, gamma, masses=masses, growth_length=growth_length, **dynamics)


def _in_order(masses: dict[Any, Any], times: np.ndarray, labels: list[Any]) -> list[Any]:
    """The keys may be the times as the table writes them, or as numbers."""
    try:
        both = parse_times([*labels, *masses])
        wanted, given = both[: len(labels)], both[len(labels) :]
    except ValueError:
        wanted, given = times, parse_times(list(masses))
    matches = np.abs(wanted[:, None] - given) <= 1e-5 * np.diff(wanted).min()
    for index in np.flatnonzero(matches.sum(axis=1) != 1)[:1]:
        raise ValueError(
            f"masses must have one entry for the time {labels[index]}, but its keys are {list(masses)!s:.200}"
        )
    return [list(masses.values())[index] for index in matches.argmax(axis=1)]
