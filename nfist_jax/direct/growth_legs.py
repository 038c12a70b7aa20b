"""The legs of `Snapshots` with masses, and a warning that names each lineage whose ancestry is in doubt."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nfist_jax.base.arrays import as_float64
from nfist_jax.base.inputs import as_array
from nfist_jax.base.tuning import LARGE_FRACTION, MOST_NAMED, NEGLIGIBLE_FRACTION, SMALL_FRACTION
from nfist_jax.base.warning import warn
from nfist_jax.measures import Cloud, Measure
from nfist_jax.pairing.block_layout import BlockLayout
from nfist_jax.pairing.block_mixtures import BlockMixture
from nfist_jax.pairing.growth import Ancestry, ancestry_of, growing_leg
from nfist_jax.pairing.legs import Leg
from nfist_jax.pairing.lineages import SnapshotPair, compare_snapshots
from nfist_jax.solution.doubts import Doubt, Kind

# It takes a mask of a snapshot's components, and returns words by which the user can find them.
Describer = Callable[[np.ndarray], str]


def _describer(law: Measure, time: float, mixture: BlockMixture, layout: BlockLayout) -> Describer:
    def describe(mask: np.ndarray) -> str:
        fraction = f"{mixture.weights @ mask:.1%} of the snapshot at time {time:.10g}"
        if not isinstance(law, Cloud):
            return fraction
        points, means = layout.rotate(as_float64(law.points))[:, : layout.rank], mixture.blocks[0].means[:, 0]
        nearest_components = np.argmin(np.sum(means**2, axis=1) - 2 * points @ means.T, axis=1)
        rows = np.flatnonzero(mask[nearest_components])
        first_rows = ", ".join(map(str, rows[:3])) + (", ..." if len(rows) > 3 else "")
        return f"{len(rows)} points ({fraction}; its rows {first_rows})"

    return describe


def _notes_on_sensitive_lineages(
    kinship: SnapshotPair, ancestry: Ancestry, lengths: np.ndarray, noise: float, mass_ratio: float, describe: Describer
) -> Iterator[str]:
    """Name the earlier lineages whose descendants would change if cells travelled farther, or only from the nearest."""
    early, late = kinship.early, kinship.late
    if len(early.memberships) == 1:
        return

    def descendants_per_cell(ancestry: Ancestry) -> np.ndarray:
        return mass_ratio * early.memberships @ ancestry.received.sum(axis=1) / early.fractions

    # A distant lineage gets a note of its own, and its long trip must not put every other lineage in doubt.
    is_distant = kinship.lack_clear_ancestor(lengths.min())[late.labels]
    longer, nearest_only = 2 * np.minimum(lengths, lengths[~is_distant].max()), lengths * kinship.may_descend(rival=1)
    reasons = f"at a growth_length of {longer.max():.3g}", "if each later lineage comes from the nearest alone"
    counts = descendants_per_cell(ancestry)
    other_counts = np.array(
        [descendants_per_cell(ancestry_of(kinship, each, noise)) for each in (longer, nearest_only)]
    )
    changes = np.abs(other_counts - counts) / np.where(counts > 0, counts, mass_ratio)
    for lineage in np.flatnonzero((changes.max(axis=0) > LARGE_FRACTION) & (early.fractions > NEGLIGIBLE_FRACTION)):
        other = changes[:, lineage].argmax()
        yield (
            f"{describe(early.memberships[lineage])} get {counts[lineage]:.2g} descendants each by the next "
            f"snapshot, but {other_counts[other, lineage]:.2g} {reasons[other]}"
        )


def _notes_on_distant_lineages(
    kinship: SnapshotPair, length: float, describe_earlier: Describer, describe_later: Describer
) -> Iterator[str]:
    """Name the later lineages that are taken to have travelled much farther than most cells."""
    early, late, distances = kinship.early, kinship.late, kinship.lineage_distances()
    for lineage in np.flatnonzero(kinship.lack_clear_ancestor(length) & (late.fractions > NEGLIGIBLE_FRACTION)):
        ancestor = distances[:, lineage].argmin()
        yield (
            f"{describe_later(late.memberships[lineage])} may be new, but are taken to have come "
            f"{distances[ancestor, lineage]:.3g}, much farther than most cells, from "
            f"{describe_earlier(early.memberships[ancestor])}"
        )


def _notes_on_new_lineages(kinship: SnapshotPair, ancestry: Ancestry, describe: Describer) -> Iterator[str]:
    """Name the later lineages that have no ancestor."""
    late = kinship.late
    has_ancestor = late.memberships @ ancestry.received.any(axis=0)
    for mask in late.memberships[(late.fractions > NEGLIGIBLE_FRACTION) & ~has_ancestor]:
        distance = kinship.distances[:, mask].min()
        yield f"{describe(mask)} grow from nothing, since the nearest earlier points are {distance:.3g} away"


def _ancestry_warning(notes: list[str], length: float) -> str:
    more = f"; and {len(notes) - MOST_NAMED} more" if len(notes) > MOST_NAMED else ""
    return (
        f"the ancestry of some lineages is in doubt: {'; '.join(notes[:MOST_NAMED])}{more}. If that is wrong, "
        "give a growth_length above the distance that cells travel between two snapshots, and well under that "
        f"between lineages; most cells have {length:.3g}"
    )


def growth_legs(
    task: Any, mixtures: list[BlockMixture], layout: BlockLayout, leg_noises: np.ndarray
) -> tuple[list[Leg], Any, Doubt | None]:
    """Return a leg between each two snapshots, the growth length of most cells, and any doubt about that length."""
    masses, laws, times = as_float64(task.masses), task.laws(), task.calendar()
    is_length_given = task.growth_length is not None
    if is_length_given:
        length = float(task.growth_length)
    else:
        length = max(compare_snapshots(*pair).growth_length() for pair in itertools.pairwise(mixtures))

    start, mass_ratios = mixtures[0], masses[1:] / masses[:-1]
    legs, orphan_fractions, notes = [], [], list[str]()
    for index, (end, mass_ratio, noise) in enumerate(zip(mixtures[1:], mass_ratios, leg_noises, strict=True)):
        kinship = compare_snapshots(start, end)
        describe_earlier = _describer(laws[index], times[index], start, layout)
        describe_later = _describer(laws[index + 1], times[index + 1], end, layout)
        if is_length_given:
            ancestry = ancestry_of(kinship, length, noise)
        else:
            lengths = kinship.growth_lengths(length)
            ancestry = ancestry_of(kinship, lengths * kinship.may_descend(), noise)
            notes += _notes_on_sensitive_lineages(kinship, ancestry, lengths, noise, mass_ratio, describe_earlier)
            notes += _notes_on_distant_lineages(kinship, length, describe_earlier, describe_later)
        notes += _notes_on_new_lineages(kinship, ancestry, describe_later)
        leg, start = growing_leg(start, end, ancestry, mass_ratio)
        legs.append(leg)
        orphan_fractions.append(end.weights[ancestry.born].sum())

    if notes:
        warn(_ancestry_warning(notes, length))
    doubt = None
    if max(orphan_fractions) > SMALL_FRACTION:
        snapshot = np.argmax(orphan_fractions) + 2  # It is the end of that leg, counted from 1.
        doubt = Doubt(Kind.ORPHANS, (max(orphan_fractions), snapshot, length))
    return legs, as_array(length, "growth_length"), doubt
