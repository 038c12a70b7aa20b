"""The parts of an `.h5ad` file, one at a time, in each layout that anndata has written.

A frame, such as `obs`, is a group with an element for each column. Before anndata 0.7 it was one array of records.
"""

from typing import Any

import numpy as np


def _is_group(item: Any) -> bool:
    return not hasattr(item, "dtype")


def names_in(item: Any) -> list[str]:
    """Those of a group's elements, or of a record's fields."""
    return list(item if _is_group(item) else item.dtype.names)


def index_and_columns(frame: Any) -> tuple[str, list[str]]:
    if _is_group(frame):
        return frame.attrs["_index"], list(frame.attrs["column-order"])
    index, *columns = names_in(frame)
    return index, columns


def unpacked_size(parent: Any, name: str) -> int:
    if not _is_group(parent):
        return len(parent) * parent.dtype[name].itemsize
    item = parent[name]
    return sum(unpacked_size(item, part) for part in item) if _is_group(item) else item.nbytes


def element(parent: Any, name: str) -> Any:
    """An array, a sparse matrix or a data frame."""
    import anndata

    return anndata.io.read_elem(parent[name]) if _is_group(parent) else _decoded(parent.fields(name)[()])


def column(frame: Any, name: str) -> Any:
    """As a series of pandas. The older layouts keep a column's categories apart from its codes."""
    import pandas as pd

    values = element(frame, name)
    place = frame[name].attrs.get("categories") if _is_group(frame) else f"uns/{name}_categories"
    if place is not None and (stored := frame.file.get(place)) is not None:
        categories = _decoded(np.atleast_1d(stored[()]))
        if np.all(values < len(categories)):
            values = pd.Categorical.from_codes(values, categories)
    return pd.Series(values)


def _decoded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "SO":
        return array
    return np.array([cell.decode() if isinstance(cell, bytes) else cell for cell in array], object)
