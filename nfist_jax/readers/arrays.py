"""NumPy's files as tables. A stack, of shape (times, points, d), is a long table with a column of snapshots."""

from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.readers import binary
from nfist_jax.readers.selection import Selection, find_index
from nfist_jax.readers.table_cells import Table

SNAPSHOT_COLUMN = "snapshot"


def mapped_array(path: Path) -> np.ndarray:
    """Map a `.npy` file into memory, without reading it."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many types.
        raise ValueError(f"it is not a whole .npy array of numbers: {error!s:.200}") from None


def _stack_table(stack: np.ndarray, others: dict[str, np.ndarray], selection: Selection) -> Table:
    """Flatten a stack. Any of the `others` with an entry for each snapshot, or each point, becomes a column."""
    if stack.ndim != 3 or not stack.size:
        raise ValueError(
            f"to hold a snapshot for each time, it needs the shape (times, points, d), but has {stack.shape}"
        )
    if selection.time is None and not selection.where:
        raise ValueError(
            f"it has the shape {stack.shape}, which is (times, points, d); make it the points of a snapshots task, "
            f"with times, or choose one by where = {{ {SNAPSHOT_COLUMN} = 0 }}"
        )
    snapshots, rows, dim = stack.shape
    binary.require_array_size(8 * stack.size)
    extra_columns = {
        name: np.repeat(array, rows) if array.ndim == 1 else array.ravel()
        for name, array in ({SNAPSHOT_COLUMN: np.arange(snapshots)} | others).items()
        if array.shape in ((snapshots,), (snapshots, rows))
    }
    table = binary.matrix_table(stack.reshape(-1, dim), [], binary.columns_table(extra_columns))
    return table._replace(snapshot_rows=rows)


def npy_table(path: Path, selection: Selection) -> Table:
    array = mapped_array(path)
    if array.ndim == 3 or selection.time == SNAPSHOT_COLUMN:
        return _stack_table(array, {}, selection)
    return binary.matrix_table(array, [])


def _only_matrix(names: list[str]) -> str:
    if len(names) > 1:
        raise ValueError(f'it holds the matrices {names!s:.200}; name one, as in columns = "{names[0]}"')
    return names[0]


def _array_name(wanted: Any, arrays: dict[str, np.ndarray]) -> str:
    names = list(arrays)
    return names[find_index(wanted, names)]


def _stack_name(arrays: dict[str, np.ndarray], selection: Selection) -> str | None:
    """Return the name of the stack that is meant, if any. An unrelated one, such as an image, may be there too."""
    needs_stack = selection.time == SNAPSHOT_COLUMN and SNAPSHOT_COLUMN not in arrays
    if isinstance(selection.columns, str):
        name = _array_name(selection.columns, arrays)
        return name if arrays[name].ndim == 3 or needs_stack else None
    stacks = [name for name, array in arrays.items() if array.ndim == 3]
    if needs_stack and not stacks:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"it needs an array of shape (times, points, d), but holds {shapes!s:.200}")
    times = arrays.get(selection.time)
    named = selection.column_names()
    if times is not None and times.ndim == 1 and len(np.unique(times)) == len(times):
        stacks = [name for name in stacks if len(arrays[name]) == len(times)]
    elif not needs_stack and any(array.ndim in (1, 2) and name not in named for name, array in arrays.items()):
        return None
    listed = selection.listed_columns()
    names_columns = any(isinstance(name, str) for name in listed)
    return _only_matrix(stacks) if stacks and (needs_stack or not names_columns) else None


def npz_table(path: Path, selection: Selection) -> Table:
    binary.require_zip_size(path, binary.LARGEST_ARRAY_MB)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: array.astype(str) if array.dtype.kind == "S" else array for name, array in archive.items()}
    if (stack := _stack_name(arrays, selection)) is not None:
        return _stack_table(arrays.pop(stack), arrays, selection)
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    if isinstance(selection.columns, str):
        matrices = [_array_name(selection.columns, arrays)]
    elif selection.columns and all(isinstance(name, str) for name in selection.columns):
        matrices = []
        names = [_array_name(wanted, vectors) for wanted in selection.column_names()]
        vectors = {name: vectors[name] for name in names}
    if matrices:
        matrix = arrays[_only_matrix(matrices)]
        extra_columns = {name: column for name, column in vectors.items() if len(column) == len(matrix)}
        return binary.matrix_table(matrix, [], binary.columns_table(extra_columns))
    if len({len(column) for column in vectors.values()}) != 1:
        raise ValueError(f"it must hold a matrix, or columns of one length, but holds {list(arrays)!s:.200}")
    return binary.columns_table(vectors)
