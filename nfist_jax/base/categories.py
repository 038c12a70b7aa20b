"""Labels, such as kinds of cell, as a column of ones and zeros for each category."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import is_concrete


def _columns(labels: Any) -> list[Any]:
    return [column for _, column in labels.items()] if hasattr(labels, "iloc") and labels.ndim == 2 else [labels]


def _categories(labels: Any) -> Any:
    return getattr(getattr(labels, "dtype", None), "categories", None)


def are_labels(values: Any) -> bool:
    """Text is, even if it spells numbers, and so is anything categorical."""
    if not is_concrete(values):
        return False
    if any(_categories(column) is not None for column in _columns(values)):
        return True
    cells = np.asarray(values, None if hasattr(values, "dtype") else object)
    return cells.dtype.kind in "UST" or cells.dtype == object and any(isinstance(each, str) for each in cells.flat)


def _is_missing(label: Any) -> bool:
    # pandas' NA cannot be compared, so it is known by its type's name.
    return label is None or type(label).__name__ == "NAType" or label != label or label == ""


def indicators(labels: Any) -> tuple[list[str], np.ndarray]:
    """The categories' names, in their own order or else sorted, and a row for each label. A missing one's is zero.

    >>> names, rows = indicators(["b", None, "a"])
    >>> names, rows.tolist()
    (['a', 'b'], [[0.0, 1.0], [0.0, 0.0], [1.0, 0.0]])
    """
    cells, categories = np.array(labels, object), _categories(_columns(labels)[0])
    if cells.shape[1:] not in ((), (1,)):
        raise ValueError(f"labels must be one column, but have shape {cells.shape}")
    cells = cells.ravel()
    cells[[_is_missing(cell) for cell in cells]] = None
    if categories is None:
        categories = sorted(set(cells) - {None}, key=lambda label: (isinstance(label, str), label))
    places = {label: place for place, label in enumerate(categories)}
    rows = np.array([places.get(cell, -1) for cell in cells])[:, None] == np.arange(len(places))
    return list(map(str, places)), rows.astype(np.float32)
