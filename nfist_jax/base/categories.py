"""Categorical labels, such as kinds of cell, and their one-hot encoding."""

from typing import Any

import numpy as np

from nfist_jax.base.arrays import is_concrete


def _columns(labels: Any) -> list[Any]:
    is_data_frame = hasattr(labels, "iloc") and labels.ndim == 2
    return [column for _, column in labels.items()] if is_data_frame else [labels]


def _categories(labels: Any) -> Any:
    return getattr(getattr(labels, "dtype", None), "categories", None)


def are_labels(values: Any) -> bool:
    """Return whether the values are categorical or text. Text counts even if it spells numbers."""
    if not is_concrete(values):
        return False
    if any(_categories(column) is not None for column in _columns(values)):
        return True
    cells = np.asarray(values, None if hasattr(values, "dtype") else object)
    if cells.dtype == object:
        return any(isinstance(cell, str) for cell in cells.flat)
    return cells.dtype.kind in "UST"


def _is_missing(label: Any) -> bool:
    # pandas' NA cannot be compared, so it is known by its type's name.
    return label is None or type(label).__name__ == "NAType" or label != label or label == ""


def one_hot(labels: Any) -> tuple[list[str], np.ndarray]:
    """Return the categories' names, and a one-hot row for each label. A missing label gets a row of zeros.

    The categories keep their own order if they have one, and are otherwise sorted.

    >>> names, rows = one_hot(["b", None, "a"])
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
    column_of = {label: column for column, label in enumerate(categories)}
    rows = np.array([column_of.get(cell, -1) for cell in cells])[:, None] == np.arange(len(column_of))
    return list(map(str, column_of)), rows.astype(np.float32)
