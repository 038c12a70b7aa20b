"""The legs of `Snapshots` with masses, and a warning that names each lineage whose ancestry is in doubt."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.inputs import as_array
from nfist_jax.base.tuning import LARGE_FRACTION, MOST_NAMED, NEGLIGIBLE_FRACTION, SMALL_FRACTION
from nfist_jax.measures import Cloud
from nfist_jax.pairing.growth import Ancestry, ancestry_of, growing_leg
from nfist_jax.pairing.layout import Layout, Leg
from nfist_jax.pairing.lineages import Kinship, kinship_of
from nfist_jax.pairing.mixtures import Side
from nfist_jax.solution.doubts import Doubt, Kind

# It takes a mask of a snapshot's components.
Namer = Callable[[np.ndarray], str]


def _namer(law: Any, time: float, side: Side, layout: Layout) -> Namer:
    def name(is_member: np.ndarray) -> str:
        share = f"{side.weights @ is_member:.1%} of the snapshot at time {time:.10g}"
        if not isinstance(law, Cloud):
            return share
        points, means = layout.turned(as_float64(law.points))[:, : layout.rank], side.blocks[0].means[:, 0]
        rows = np.flatnonzero(is_member[np.argmin(np.sum(means**2, axis=1) - 2 * points @ means.T, axis=1)])
        return f"{len(rows)} points ({share}; its rows {', '.join(map(str, rows[:3]))}{', ...' * (len(rows) > 3)})"

    return name


def _unsure(
    kinship: Kinship, ancestry: Ancestry, lengths: np.ndarray, noise: float, ratio: float, name: Namer
) -> Iterator[str]:
    """The earlier lineages whose descendants would change if cells travelled farther, or only from the nearest."""
    early, late = kinship.early, kinship.late
    if len(early.members) == 1:
        return
    # A stranger is named by itself, and its long trip must not put every other lineage in doubt.
    is_stranger = kinship.are_strangers(lengths.min())[late.labels]
    longer = 2 * np.minimum(lengths, lengths[~is_stranger].max())
    rivals = (ancestry_of(kinship, each, noise) for each in (longer, lengths * kinship.are_kin(rival=1)))
    counts, *others = (ratio * early.members @ each.arrives.sum(axis=1) / early.shares for each in (ancestry, *rivals))
    changes = np.abs(np.array(others) - counts) / np.where(counts > 0, counts, ratio)
    reasons = f"at a growth_length of {longer.max():.3g}", "if each later lineage comes from the nearest alone"
    for index in np.flatnonzero((changes.max(axis=0) > LARGE_FRACTION) & (early.shares > NEGLIGIBLE_FRACTION)):
        other = changes[:, index].argmax()
        yield (
            f"{name(early.members[index])} get {counts[index]:.2g} descendants each by the next snapshot, but "
            f"{others[other][index]:.2g} {reasons[other]}"
        )


def _strangers(kinship: Kinship, length: float, earlier: Namer, later: Namer) -> Iterator[str]:
    early, late, trips = kinship.early, kinship.late, kinship.trips()
    for index in np.flatnonzero(kinship.are_strangers(length) & (late.shares > NEGLIGIBLE_FRACTION)):
        yield (
            f"{later(late.members[index])} may be new, but are taken to have come {trips[:, index].min():.3g}, much "
            f"farther than most cells, from {earlier(early.members[trips[:, index].argmin()])}"
        )


def _newborn(kinship: Kinship, ancestry: Ancestry, name: Namer) -> Iterator[str]:
    late = kinship.late
    for is_member in late.members[(late.shares > NEGLIGIBLE_FRACTION) & ~(late.members @ ancestry.arrives.any(axis=0))]:
        nearest = kinship.distances[:, is_member].min()
        yield f"{name(is_member)} grow from nothing, since the nearest earlier points are {nearest:.3g} away"


def growing_legs(
    task: Any, sides: list[Side], layout: Layout, noises: np.ndarray
) -> tuple[list[Leg], Any, Doubt | None]:
    """A leg between each two snapshots; the growth length of most of the population; and any doubt of that length."""
    is_given, masses, laws, times = (
        task.growth_length is not None,
        as_float64(task.masses),
        task.laws(),
        task.calendar(),
    )
    length = (
        float(task.growth_length) if is_given else max(kinship_of(*pair).length() for pair in itertools.pairwise(sides))
    )
    start, legs, orphans, notes = sides[0], [], [], list[str]()
    for index, (end, ratio, noise) in enumerate(zip(sides[1:], masses[1:] / masses[:-1], noises, strict=True)):
        kinship = kinship_of(start, end)
        earlier, later = (_namer(laws[at], times[at], side, layout) for at, side in enumerate((start, end), index))
        if is_given:
            ancestry = ancestry_of(kinship, length, noise)
        else:
            lengths = kinship.lengths(length)
            ancestry = ancestry_of(kinship, lengths * kinship.are_kin(), noise)
            notes += _unsure(kinship, ancestry, lengths, noise, ratio, earlier)
            notes += _strangers(kinship, length, earlier, later)
        notes += _newborn(kinship, ancestry, later)
        leg, start = growing_leg(start, end, ancestry, ratio)
        legs.append(leg)
        orphans.append(end.weights[ancestry.born].sum())
    if notes:
        more = f"; and {len(notes) - MOST_NAMED} more" * (len(notes) > MOST_NAMED)
        warnings.warn(
            f"the ancestry of some lineages is in doubt: {'; '.join(notes[:MOST_NAMED])}{more}. If that is wrong, "
            "give a growth_length above the distance that cells travel between two snapshots, and well under that "
            f"between lineages; most cells have {length:.3g}",
            stacklevel=2,
        )
    doubt = (
        Doubt(Kind.ORPHANS, (max(orphans), np.argmax(orphans) + 2, length)) if max(orphans) > SMALL_FRACTION else None
    )
    return legs, as_array(length, "growth_length"), doubt
