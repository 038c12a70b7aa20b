"""The parts of an `.h5ad` file, one at a time, in each layout that anndata has written.

A data frame, such as `obs`, is a group with an element for each column. Before anndata 0.7 it was a record array.
"""

from typing import Any

import numpy as np


def _is_group(item: Any) -> bool:
    return not hasattr(item, "dtype")


def names_in(item: Any) -> list[str]:
    """Return the names of a group's elements, or of a record array's fields."""
    return list(item if _is_group(item) else item.dtype.names)


def index_and_columns(frame: Any) -> tuple[str, list[str]]:
    """Return the name of a data frame's index, and those of its columns."""
    if _is_group(frame):
        return frame.attrs["_index"], list(frame.attrs["column-order"])
    index, *columns = names_in(frame)
    return index, columns


def unpacked_size(parent: Any, name: str) -> int:
    """Return the bytes that an element would take in memory."""
    if not _is_group(parent):
        return len(parent) * parent.dtype[name].itemsize
    item = parent[name]
    return sum(unpacked_size(item, part) for part in item) if _is_group(item) else item.nbytes


def read_element(parent: Any, name: str) -> Any:
    """Read an array, a sparse matrix or a data frame."""
    import anndata

    return anndata.io.read_elem(parent[name]) if _is_group(parent) else _decoded(parent.fields(name)[()])


def read_column(frame: Any, name: str) -> Any:
    """Read a column as a pandas series. The older layouts keep a column's categories apart from its codes."""
    import pandas as pd

    values = read_element(frame, name)
    categories_path = frame[name].attrs.get("categories") if _is_group(frame) else f"uns/{name}_categories"
    stored = None if categories_path is None else frame.file.get(categories_path)
    if stored is not None:
        categories = _decoded(np.atleast_1d(stored[()]))
        if np.all(values < len(categories)):
            values = pd.Categorical.from_codes(values, categories)
    return pd.Series(values)


def _decoded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "SO":
        return array
    return np.array([cell.decode() if isinstance(cell, bytes) else cell for cell in array], object)
