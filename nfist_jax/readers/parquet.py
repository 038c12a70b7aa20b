"""Parquet as a table: one file, or a folder of them, whose subfolders such as `day=3` are further columns."""

import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.readers.binary import import_optional, matrix_table, require_array_size, with_row_indexes
from nfist_jax.readers.selection import Selection, find_index
from nfist_jax.readers.table_cells import Table

HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


class _ParquetPart:
    """One file of a table.

    Besides its stored columns it has `partitions`, which come from its folders' names, and `range_indexes`, the row
    numbers that pandas keeps in the metadata.
    """

    def __init__(self, module: Any, path: Path, folders: tuple[str, ...] = ()) -> None:
        self.module, self.path = module, path
        with module.ParquetFile(path) as file:
            self.schema, self.metadata, self.leaves = file.schema_arrow, file.metadata, list(file.schema)
        self.indexes = (self.schema.pandas_metadata or {}).get("index_columns", [])
        pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in folders if "=" in name)
        self.partitions = {name: None if value == HIVE_NULL else value for name, value in pairs}
        self.range_indexes: dict[str, range] = {}
        for index in self.indexes:
            if isinstance(index, dict) and index["name"] is not None and not folders:
                rows = range(index["start"], index["stop"], index["step"])
                if len(rows) == self.metadata.num_rows:
                    self.range_indexes[str(index["name"])] = rows
        unstored = [name for name in self.partitions | self.range_indexes if name not in self.schema.names]
        self.names = [*self.schema.names, *unstored]

    def unpacked_size(self, names: list[str]) -> int:
        """Return the bytes that these columns would take in memory."""
        groups = map(self.metadata.row_group, range(self.metadata.num_row_groups))
        prefixes = tuple(f"{name}." for name in names)
        widths = {i: max(leaf.length, 8) for i, leaf in enumerate(self.leaves) if f"{leaf.path}.".startswith(prefixes)}
        chunks = [(group.column(i), width) for group in groups for i, width in widths.items()]
        stored = sum(max(chunk.total_uncompressed_size, width * chunk.num_values) for chunk, width in chunks)
        return stored + 8 * self.metadata.num_rows * len({*names} - {*self.schema.names})

    def read(self, names: list[str]) -> Any:
        import pyarrow as pa

        # Text is kept as a dictionary, or a long word that many rows share would be unpacked for each.
        texts = [leaf.path for leaf in self.leaves if leaf.physical_type == "BYTE_ARRAY"]
        with self.module.ParquetFile(self.path, read_dictionary=texts) as file:
            stored = file.read([name for name in names if name in self.schema.names])

        def column(name: str) -> Any:
            if name in self.schema.names:
                return stored.column(name)
            if name in self.range_indexes:
                return np.array(self.range_indexes[name])
            return pa.repeat(pa.scalar(self.partitions[name], pa.string()), self.metadata.num_rows).dictionary_encode()

        return pa.table({name: column(name) for name in names})


def _natural_sort_key(path: Path) -> list[Any]:
    """Compare runs of digits as numbers, so that part-10 comes after part-9."""
    return [int(piece) if index % 2 else piece for index, piece in enumerate(re.split(r"([0-9]+)", str(path)))]


def _open_parts(path: Path) -> list[_ParquetPart]:
    module = import_optional("pyarrow.parquet", "parquet")
    if not path.is_dir():
        return [_ParquetPart(module, path)]
    if (path / "_delta_log").exists():
        raise ValueError("it is a Delta table, whose files may hold deleted rows; export it as plain Parquet")
    parts = []
    for file in sorted(filter(Path.is_file, path.rglob("*")), key=_natural_sort_key):
        relative = file.relative_to(path)
        # Writers keep their checksums, marks of success and unfinished work under such names.
        if any(name.startswith((".", "_")) and "=" not in name for name in relative.parts):
            continue
        try:
            parts.append(_ParquetPart(module, file, relative.parts))
        except (OSError, ValueError) as error:
            raise ValueError(f"{relative} is not a whole Parquet file: {error!s:.200}") from None
        if sorted(parts[-1].names) != sorted(parts[0].names):
            raise ValueError(
                f"{relative} has the columns {parts[-1].names!s:.200}, but {parts[0].path.relative_to(path)} has "
                f"{parts[0].names!s:.200}; keep one table in a folder"
            )
    if not parts:
        raise ValueError("it is a folder with no Parquet file")
    return parts


def _from_arrow(column: Any) -> np.ndarray:
    import pyarrow as pa

    if pa.types.is_dictionary(column.type):
        column = column.unify_dictionaries().combine_chunks()
        codes = column.indices.cast(pa.int64()).fill_null(len(column.dictionary)).to_numpy()
        return np.array([*column.dictionary.to_pylist(), None], object)[codes]
    return (column.cast(pa.float64()) if pa.types.is_decimal(column.type) else column).to_numpy()


def parquet_table(path: Path, selection: Selection) -> Table:
    parts = _open_parts(path)
    first = parts[0]

    def arrow_columns(indices: list[int]) -> list[Any]:
        import pyarrow as pa

        names = [first.names[index] for index in indices]
        require_array_size(sum(part.unpacked_size(names) for part in parts))
        try:
            return pa.concat_tables([part.read(names) for part in parts], promote_options="permissive").columns
        except pa.ArrowTypeError as error:
            raise ValueError(f"its files give one column different types: {error!s:.200}") from None

    excluded = {index: "a list" for index, field in enumerate(first.schema) if field.type.num_fields}
    excluded |= {first.names.index(name): "a partition" for name in first.partitions.keys() - {*first.schema.names}}
    table = Table(first.names, lambda indices: list(map(_from_arrow, arrow_columns(indices))), (), excluded)
    if isinstance(selection.columns, str):
        (lists,) = arrow_columns([find_index(selection.columns, first.names)])
        rows = lists.to_numpy()
        if lists.null_count or len({np.shape(row) for row in rows}) != 1:
            raise ValueError(f"{selection.columns!r} must hold a list of the same length in every row")
        return matrix_table(np.stack(list(rows)), [], table)
    stored_indexes = [name for name in first.indexes if name in first.schema.names]
    are_floats = {name: str(first.schema.field(name).type) in ("float", "double") for name in stored_indexes}
    are_floats |= dict.fromkeys(first.range_indexes.keys() - {*first.schema.names}, False)
    return with_row_indexes(table, are_floats, selection)
