"""Arrays, data frames, Parquet and AnnData as tables. Only the wanted columns are read, once their size is checked."""

import importlib
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from nfist_jax.measures.columns import column_names
from nfist_jax.readers import hdf5
from nfist_jax.readers.cells import Table
from nfist_jax.readers.selection import Selection, position
from nfist_jax.readers.text import require_unpacked_size

LARGEST_ARRAY_MB = 2048
ENTRIES_AT_ONCE = 2**24


def library(name: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        extra, package = path.suffix.lower()[1:], name.partition(".")[0]
        raise ValueError(
            f"reading .{extra} needs {package}; run pip install {package}, or install the extra [{extra}]"
        ) from None


def require_zip_size(path: Path, megabytes: int) -> None:
    """A member never unpacks to more than it declares."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(sum(member.file_size for member in archive.infolist()), megabytes)


def _typed(series: Any) -> np.ndarray:
    """A data frame's column, with its missing values as NaN, NaT or `None`."""
    column = np.asarray(series)
    return (
        np.where(series.isna(), np.array(None), column)
        if column.dtype == object and hasattr(series, "isna")
        else column
    )


def _dense_columns(matrix: Any, columns: list[int]) -> np.ndarray:
    """A block of rows at a time, unless the matrix is stored by columns, when any row would load the whole of it."""
    if getattr(matrix, "format", None) == "csc":
        return matrix[:, columns].toarray()
    count, width = (*matrix.shape, 1)[:2]
    step = max(1, ENTRIES_AT_ONCE // width)

    def chosen(block: Any) -> np.ndarray:
        return block[:, columns].toarray() if hasattr(block, "toarray") else block.reshape(-1, width)[:, columns]

    return np.concatenate([chosen(matrix[first : first + step]) for first in range(0, count, step)])


def _with_matrix(matrix: Any, names: list[str], others: Table | None = None) -> Table:
    """A matrix of points, dense or sparse and in memory or not, and further columns after it."""
    if np.dtype(matrix.dtype).kind not in "iuf" or len(matrix.shape) not in (1, 2) or 0 in matrix.shape:
        raise ValueError(f"it must hold real numbers of shape (n, d) or (n,), but holds {matrix.dtype} {matrix.shape}")
    count, width = (*matrix.shape, 1)[:2]

    def read(columns: list[int]) -> list[np.ndarray]:
        own = [index for index in columns if index < width]
        require_unpacked_size(8 * count * len(own), LARGEST_ARRAY_MB)
        rest = others.read([index - width for index in columns[len(own) :]]) if others else []
        return [*(_dense_columns(matrix, own).T if own else ()), *rest]

    return Table([*(names or [""] * width), *(others.names if others else ())], read, range(width))


def _of_columns(columns: dict[str, Any], aside: dict[int, str] | None = None) -> Table:
    listed = list(columns.values())
    return Table(list(columns), lambda wanted: [_typed(listed[index]) for index in wanted], (), aside or {})


def _with_index(table: Table, indexes: dict[str, bool], wanted: Selection) -> Table:
    """An index of floats is a coordinate, and comes first as it does in text. Any other is read only if it is named."""
    order = list(range(len(table.names)))
    if wanted.columns is None:
        order.sort(key=lambda index: not indexes.get(table.names[index], False))
    names = [table.names[index] for index in order]
    aside = {place: table.aside[index] for place, index in enumerate(order) if index in table.aside}
    aside |= {names.index(name): "a row index" for name, is_float in indexes.items() if not is_float}
    return Table(names, lambda columns: table.read([order[index] for index in columns]), (), aside)


def frame_table(frame: Any, wanted: Selection) -> Table:
    """A data frame of pandas, or of any library whose frames have `columns` and can be indexed by them."""
    if len(set(frame.columns)) < len(frame.columns):
        raise ValueError(f"several columns have one name, in {list(frame.columns)!s:.200}; rename them")
    levels = [name for name in getattr(getattr(frame, "index", None), "names", ()) if name and name not in frame]
    indexes = {str(name): frame.index.get_level_values(name) for name in levels}
    table = _of_columns({str(name): frame[name] for name in frame.columns} | indexes)
    return _with_index(table, {name: level.dtype.kind == "f" for name, level in indexes.items()}, wanted)


def _require_embedding(wanted: Selection, embeddings: list[str], has_matrix: bool) -> None:
    if isinstance(wanted.columns, str) and wanted.columns not in ("X", *embeddings):
        raise ValueError(f"it has no embedding {wanted.columns!r:.60}; its embeddings are {embeddings!s:.200}")
    if not has_matrix and wanted.columns in (None, "X"):
        raise ValueError(f"it holds no matrix X; give columns, one of the embeddings {embeddings!s:.200}")


def _cells(matrix: Any, genes: Any, obs: Table) -> Table:
    if matrix is None:
        return obs
    names = list(column_names(matrix)) or list(map(str, genes))
    return _with_matrix(matrix.to_numpy(float) if hasattr(matrix, "columns") else matrix, names, obs)


def anndata_table(data: Any, wanted: Selection) -> Table:
    """`X`, or the embedding that `columns` names, and then `obs`."""
    _require_embedding(wanted, list(data.obsm), data.X is not None)
    obs = frame_table(data.obs, wanted._replace(columns=[]))
    if wanted.columns in list(data.obsm):
        return _cells(data.obsm[wanted.columns], (), obs)
    return _cells(data.X, data.var_names, obs)


def _stored_frame(frame: Any) -> Table:
    index, names = hdf5.index_and_columns(frame)
    aside = {} if index in ("_index", *names) else {len(names): "a row index"}
    names += [index] if aside else []

    def read(columns: list[int]) -> list[np.ndarray]:
        require_unpacked_size(sum(hdf5.unpacked_size(frame, names[each]) for each in columns), LARGEST_ARRAY_MB)
        return [_typed(hdf5.column(frame, names[each])) for each in columns]

    return Table(names, read, (), aside)


def h5ad(path: Path, wanted: Selection) -> Table:
    """As `anndata_table`. What is not used stays on disk, so the file may be of any size."""
    anndata, h5py = library("anndata", path), library("h5py", path)
    file = h5py.File(path, "r")  # It closes once the table is dropped.

    def read(parent: Any, name: str) -> Any:
        require_unpacked_size(hdf5.unpacked_size(parent, name), LARGEST_ARRAY_MB)
        return hdf5.element(parent, name)

    if "obs" not in file:
        raise ValueError("it holds no AnnData, since it has no obs")
    obs, embeddings = _stored_frame(file["obs"]), hdf5.names_in(file.get("obsm", ()))
    _require_embedding(wanted, embeddings, "X" in file)
    if wanted.columns in embeddings:
        return _cells(read(file["obsm"], wanted.columns), (), obs)
    matrix = anndata.io.sparse_dataset(file["X"]) if isinstance(file.get("X"), h5py.Group) else file.get("X")
    return _cells(matrix, read(file["var"], hdf5.index_and_columns(file["var"])[0]), obs)


def mapped_array(path: Path) -> np.ndarray:
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many types.
        raise ValueError(f"it is not a whole .npy array of numbers: {error!s:.200}") from None


def npz(path: Path, wanted: Selection) -> Table:
    require_zip_size(path, LARGEST_ARRAY_MB)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {name: array.astype(str) if array.dtype.kind == "S" else array for name, array in archive.items()}
    flat = {name: array for name, array in arrays.items() if array.ndim == 1}
    matrices, named = [name for name, array in arrays.items() if array.ndim == 2], wanted.names()
    if isinstance(wanted.columns, str):
        matrices = [list(arrays)[position(wanted.columns, list(arrays))]]
    elif wanted.columns and all(isinstance(name, str) for name in wanted.columns):
        matrices, flat = [], {name: flat[name] for name in (list(flat)[position(each, list(flat))] for each in named)}
    if len(matrices) > 1:
        raise ValueError(f'it holds the matrices {matrices!s:.200}; name one, as in columns = "{matrices[0]}"')
    if matrices:
        beside = {name: column for name, column in flat.items() if len(column) == len(arrays[matrices[0]])}
        return _with_matrix(arrays[matrices[0]], [], _of_columns(beside))
    if len({len(column) for column in flat.values()}) != 1:
        raise ValueError(f"it must hold a matrix, or columns of one length, but holds {list(arrays)!s:.200}")
    return _of_columns(flat)


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.unify_dictionaries().combine_chunks()
        places = column.indices.cast(pa.int64()).fill_null(len(column.dictionary)).to_numpy()
        return np.array([*column.dictionary.to_pylist(), None], object)[places]
    return (column.cast(pa.float64()) if pa.types.is_decimal(column.type) else column).to_numpy()


def parquet(path: Path, wanted: Selection) -> Table:
    module = library("pyarrow.parquet", path)
    leaves = list(module.ParquetFile(path).schema)
    # Text is kept as a dictionary, or a long word that many rows share would be unpacked for each.
    file = module.ParquetFile(
        path, read_dictionary=[leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
    )
    schema, groups = file.schema_arrow, list(map(file.metadata.row_group, range(file.num_row_groups)))

    def columns(indices: list[int]) -> list[Any]:
        names = [schema.names[index] for index in indices]
        parts = [i for i, leaf in enumerate(leaves) if any(f"{leaf.path}.".startswith(f"{name}.") for name in names)]
        chunks = [(group.column(i), max(leaves[i].length, 8)) for group in groups for i in parts]
        size = sum(max(chunk.total_uncompressed_size, each * chunk.num_values) for chunk, each in chunks)
        require_unpacked_size(size, LARGEST_ARRAY_MB)
        return list(map(file.read(names).column, names))

    aside = {index: "a list" for index, field in enumerate(schema) if field.type.num_fields}
    table = Table(schema.names, lambda indices: list(map(_from_arrow, columns(indices))), (), aside)
    if isinstance(wanted.columns, str):
        (lists,) = columns([position(wanted.columns, schema.names)])
        rows = lists.to_numpy()
        if lists.null_count or len({np.shape(row) for row in rows}) != 1:
            raise ValueError(f"{wanted.columns!r} must hold a list of the same length in every row")
        return _with_matrix(np.stack(list(rows)), [], table)
    indexes = [name for name in (schema.pandas_metadata or {}).get("index_columns", []) if name in schema.names]
    return _with_index(table, {name: str(schema.field(name).type) in ("float", "double") for name in indexes}, wanted)


READERS = {
    ".npy": lambda path, _: _with_matrix(mapped_array(path), []),
    ".npz": npz,
    ".parquet": parquet,
    ".h5ad": h5ad,
}
