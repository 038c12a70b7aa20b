"""The names of the columns of a table of points, and how two tables' columns are matched."""

import unicodedata
from collections.abc import Sequence
from typing import Any

from nfist_jax.base.warning import warn


def normalised_name(name: str) -> str:
    """Return a name without its case and spaces."""
    return "".join(unicodedata.normalize("NFKC", name).split()).casefold()


def column_names(table: Any) -> tuple[str, ...]:
    """Return the names of a data frame's or an AnnData's columns, or none if they only number the columns."""
    names = list(getattr(table, "var_names", getattr(table, "columns", ())))
    return () if names == list(range(len(names))) else tuple(map(str, names))


def column_order(names: Sequence[str], wanted: Sequence[str], owner: str) -> list[int] | None:
    """Return the order that turns `names` into `wanted`, or `None` if the columns stay as they are."""
    ours, theirs = ([normalised_name(name) for name in listed] for listed in (names, wanted))
    if not ours or not theirs or ours == theirs or len(ours) != len(theirs):
        return None
    if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
        return [ours.index(name) for name in theirs]
    if set(ours) & set(theirs):
        raise ValueError(
            f"{owner} has the columns {list(names)!s:.200} but the first cloud has {list(wanted)!s:.200}, which match "
            "only in part; give both the same columns"
        )
    if len(ours) > 1:
        pairs = ", ".join(f"{name!r} with {other!r}" for name, other in list(zip(names, wanted, strict=True))[:8])
        warn(f"{owner} names its columns otherwise, so they are paired by position: {pairs}")
    return None
