"""NumPy's files as tables. A stack, of shape (times, points, d), is a long table with a column of snapshots."""

from pathlib import Path

import numpy as np

from nfist_jax.readers import binary
from nfist_jax.readers.cells import Table
from nfist_jax.readers.selection import Selection, position

SNAPSHOT = "snapshot"


def mapped_array(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many types.
        raise ValueError(f"it is not a whole .npy array of numbers: {error!s:.200}") from None


def _stack_table(stack: np.ndarray, others: dict[str, np.ndarray], wanted: Selection) -> Table:
    """Of the `others`, one with an entry for each snapshot, or for each point of each, is a column."""
    if stack.ndim != 3 or not stack.size:
        raise ValueError(
            f"to hold a snapshot for each time, it needs the shape (times, points, d), but has {stack.shape}"
        )
    if wanted.time is None and not wanted.where:
        raise ValueError(
            f"it has the shape {stack.shape}, which is (times, points, d); make it the points of a snapshots task, "
            f"with times, or choose one by where = {{ {SNAPSHOT} = 0 }}"
        )
    count, each, width = stack.shape
    binary.require_array_size(8 * stack.size)
    beside = {
        name: np.repeat(array, each) if array.ndim == 1 else array.ravel()
        for name, array in ({SNAPSHOT: np.arange(count)} | others).items()
        if array.shape in ((count,), (count, each))
    }
    return binary.with_matrix(stack.reshape(-1, width), [], binary.of_columns(beside))._replace(snapshot_rows=each)


def npy(path: Path, wanted: Selection) -> Table:
    array = mapped_array(path)
    return (
        _stack_table(array, {}, wanted) if array.ndim == 3 or wanted.time == SNAPSHOT else binary.with_matrix(array, [])
    )


def _only(names: list[str]) -> str:
    if len(names) > 1:
        raise ValueError(f'it holds the matrices {names!s:.200}; name one, as in columns = "{names[0]}"')
    return names[0]


def _stack_name(arrays: dict[str, np.ndarray], wanted: Selection) -> str | None:
    """That of the stack which is meant, if one is. An unrelated one, such as an image, may lie beside a table."""
    needs_stack = wanted.time == SNAPSHOT and SNAPSHOT not in arrays
    if isinstance(wanted.columns, str):
        name = list(arrays)[position(wanted.columns, list(arrays))]
        return name if arrays[name].ndim == 3 or needs_stack else None
    stacks = [name for name, array in arrays.items() if array.ndim == 3]
    if needs_stack and not stacks:
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"it needs an array of shape (times, points, d), but holds {shapes!s:.200}")
    if wanted.time in arrays and (times := arrays[wanted.time]).ndim == 1 and len(np.unique(times)) == len(times):
        stacks = [name for name in stacks if len(arrays[name]) == len(times)]
    elif not needs_stack and any(array.ndim in (1, 2) and name not in wanted.names() for name, array in arrays.items()):
        return None
    are_named = isinstance(wanted.columns, list) and any(isinstance(name, str) for name in wanted.columns)
    return _only(stacks) if stacks and (needs_stack or not are_named) else None


def npz(path: Path, wanted: Selection) -> Table:
    binary.require_zip_size(path, binary.LARGEST_ARRAY_MB)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: array.astype(str) if array.dtype.kind == "S" else array for name, array in archive.items()}
    if (stack := _stack_name(arrays, wanted)) is not None:
        return _stack_table(arrays.pop(stack), arrays, wanted)
    flat = {name: array for name, array in arrays.items() if array.ndim == 1}
    matrices, named = [name for name, array in arrays.items() if array.ndim == 2], wanted.names()
    if isinstance(wanted.columns, str):
        matrices = [list(arrays)[position(wanted.columns, list(arrays))]]
    elif wanted.columns and all(isinstance(name, str) for name in wanted.columns):
        matrices, flat = [], {name: flat[name] for name in (list(flat)[position(each, list(flat))] for each in named)}
    if matrices:
        matrix = arrays[_only(matrices)]
        beside = {name: column for name, column in flat.items() if len(column) == len(matrix)}
        return binary.with_matrix(matrix, [], binary.of_columns(beside))
    if len({len(column) for column in flat.values()}) != 1:
        raise ValueError(f"it must hold a matrix, or columns of one length, but holds {list(arrays)!s:.200}")
    return binary.of_columns(flat)
