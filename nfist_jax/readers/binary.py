"""Tables in binary formats, through their makers' libraries. Every size is checked before anything is unpacked."""

import csv
import importlib
import io
import warnings
import zipfile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from nfist_jax.readers.selection import Selection, position
from nfist_jax.readers.text import require_unpacked_size

LARGEST_ARRAY_MB = 2048


class Columns(NamedTuple):
    """A table's columns. `coordinates` are those that a file marks as its points, if it does."""

    names: list[str]
    values: list[np.ndarray]
    coordinates: list[int] | None = None


def _library(name: str, path: Path) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        extra, package = path.suffix.lower()[1:], name.partition(".")[0]
        raise ValueError(
            f"reading .{extra} needs {package}; run pip install {package}, or install the extra [{extra}]"
        ) from None


def _require_zip_size(path: Path, megabytes: int) -> None:
    """A member never unpacks to more than it declares."""
    with zipfile.ZipFile(path) as archive:
        require_unpacked_size(path, sum(member.file_size for member in archive.infolist()), megabytes)


def _with_matrix(matrix: Any, names: list[str], others: dict[str, np.ndarray]) -> Columns:
    """A matrix of points, and further columns beside it."""
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix)
    if matrix.dtype.kind not in "iuf" or matrix.ndim not in (1, 2) or not matrix.size:
        raise ValueError(f"it must hold real numbers of shape (n, d) or (n,), but holds {matrix.dtype} {matrix.shape}")
    points = list(matrix.reshape(len(matrix), -1).T)
    others = {name: column for name, column in others.items() if len(column) == len(matrix)}
    names = [*(names or [""] * len(points)), *others] if names or others else []
    return Columns(names, [*points, *others.values()], list(range(len(points))))


def npy(path: Path, wanted: Selection) -> Columns:
    try:
        array: np.ndarray = np.lib.format.open_memmap(path, mode="r")
    except Exception as error:  # NumPy's header parser raises many types.
        raise ValueError(f"it is not a whole .npy array of numbers: {error!s:.200}") from None
    return _with_matrix(array, [], {})


def npz(path: Path, wanted: Selection) -> Columns:
    _require_zip_size(path, LARGEST_ARRAY_MB)
    with np.load(path, allow_pickle=False) as archive:
        arrays = dict(archive)
    flat = {name: array for name, array in arrays.items() if array.ndim == 1}
    matrices = [name for name, array in arrays.items() if array.ndim == 2]
    if isinstance(wanted.columns, str):
        matrices = [list(arrays)[position(wanted.columns, list(arrays), 0)]]
    if len(matrices) > 1:
        raise ValueError(f'it holds the matrices {matrices!s:.200}; name one, as in columns = "{matrices[0]}"')
    if matrices:
        return _with_matrix(arrays[matrices[0]], [], flat)
    if len({len(column) for column in flat.values()}) != 1:
        raise ValueError(f"it must hold a matrix, or columns of one length, but holds {list(arrays)!s:.200}")
    return Columns(list(flat), list(flat.values()))


def parquet(path: Path, wanted: Selection) -> Columns:
    file = _library("pyarrow.parquet", path).ParquetFile(path)
    indices = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    names = [name for name in file.schema_arrow.names if name not in indices or name in wanted.names()]
    stored = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
    require_unpacked_size(path, max(stored, 8 * file.metadata.num_rows * len(names)), LARGEST_ARRAY_MB)
    columns = [column.to_numpy() for column in file.read(names).columns]
    if not isinstance(wanted.columns, str):
        return Columns(names, columns)
    matrix = np.stack(list(columns[position(wanted.columns, names, 0)]))
    return _with_matrix(matrix, [], dict(zip(names, columns, strict=True)))


def h5ad(path: Path, wanted: Selection) -> Columns:
    """Only the matrix that is wanted, and `obs`, are read."""
    read_elem, h5py = _library("anndata.io", path).read_elem, _library("h5py", path)
    with h5py.File(path, "r") as file:
        embeddings = list(file.get("obsm", ()))
        if isinstance(wanted.columns, str) and wanted.columns not in ("X", *embeddings):
            raise ValueError(f"it has no embedding {wanted.columns!r:.60}; its embeddings are {embeddings!s:.200}")
        key = f"obsm/{wanted.columns}" if wanted.columns in embeddings else "X"
        if key not in file or "obs" not in file:
            raise ValueError(f"it holds no AnnData matrix X; give columns, one of the embeddings {embeddings!s:.200}")
        sizes: list[int] = [8 * int(np.prod(file[key].attrs.get("shape", getattr(file[key], "shape", 0))))]
        for group in (file[name] for name in (key, "obs", "var") if isinstance(file.get(name), h5py.Group)):
            group.visititems(lambda _, item: sizes.append(getattr(item, "nbytes", 0)))
        require_unpacked_size(path, sum(sizes), LARGEST_ARRAY_MB)
        obs, names = read_elem(file["obs"]), list(map(str, read_elem(file["var"]).index)) if key == "X" else []
        return _with_matrix(read_elem(file[key]), names, {str(name): obs[name].to_numpy() for name in obs})


def sheet_as_text(path: Path, megabytes: int) -> str:
    """The first sheet that holds anything, separated by tabs."""
    _require_zip_size(path, megabytes)
    book = _library("openpyxl", path).load_workbook(path, read_only=True, data_only=True)
    try:
        for sheet in book.worksheets:
            # A sheet's stated size may be wrong, or vast.
            sheet.reset_dimensions()
        used = [
            sheet for sheet in book.worksheets if any(any(cell is not None for cell in row) for row in sheet.values)
        ]
        if not used:
            raise ValueError("it is empty")
        if len(used) > 1:
            warnings.warn(f"{path.name}: only the first sheet, {used[0].title!r}, is read", stacklevel=1)
        rows, cells = [], 0
        for row in used[0].values:
            rows.append(["" if cell is None else str(cell) for cell in row])
            require_unpacked_size(path, cells := cells + 8 * len(row), megabytes)
    finally:
        book.close()
    text, width = io.StringIO(), max(map(len, rows))
    require_unpacked_size(path, width * len(rows), megabytes)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return text.getvalue()


READERS = {".npy": npy, ".npz": npz, ".parquet": parquet, ".h5ad": h5ad}
