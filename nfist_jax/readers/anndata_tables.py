"""AnnData as a table, in memory or in an `.h5ad` file. Its rows are observations, such as biological cells."""

from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.measures.columns import column_names
from nfist_jax.readers import hdf5
from nfist_jax.readers.binary import as_column, frame_table, import_optional, matrix_table, require_array_size
from nfist_jax.readers.selection import Selection
from nfist_jax.readers.table_cells import Table


def _require_embedding(selection: Selection, embeddings: list[str], has_matrix: bool) -> None:
    if isinstance(selection.columns, str) and selection.columns not in ("X", *embeddings):
        raise ValueError(f"it has no embedding {selection.columns!r:.60}; its embeddings are {embeddings!s:.200}")
    if not has_matrix and selection.columns in (None, "X"):
        raise ValueError(f"it holds no matrix X; give columns, one of the embeddings {embeddings!s:.200}")


def _matrix_with_obs(matrix: Any, genes: Any, obs: Table) -> Table:
    if matrix is None:
        return obs
    names = list(column_names(matrix)) or list(map(str, genes))
    return matrix_table(matrix.to_numpy(float) if hasattr(matrix, "columns") else matrix, names, obs)


def anndata_table(data: Any, selection: Selection) -> Table:
    """Make a table of `X`, or of the embedding that the selection names, followed by the columns of `obs`."""
    _require_embedding(selection, list(data.obsm), data.X is not None)
    obs = frame_table(data.obs, selection._replace(columns=[]))
    if selection.columns in list(data.obsm):
        return _matrix_with_obs(data.obsm[selection.columns], (), obs)
    return _matrix_with_obs(data.X, data.var_names, obs)


def _stored_frame_table(frame: Any) -> Table:
    """Make a table of a data frame on disk. An index that has a name of its own is a last column."""
    index, names = hdf5.index_and_columns(frame)
    excluded = {}
    if index not in ("_index", *names):
        excluded[len(names)] = "a row index"
        names.append(index)

    def read(columns: list[int]) -> list[np.ndarray]:
        require_array_size(sum(hdf5.unpacked_size(frame, names[column]) for column in columns))
        return [as_column(hdf5.read_column(frame, names[column])) for column in columns]

    return Table(names, read, (), excluded)


def h5ad_table(path: Path, selection: Selection) -> Table:
    """Read a file as `anndata_table` reads an object. What is not used stays on disk, so it may be of any size."""
    anndata, h5py = import_optional("anndata", "h5ad"), import_optional("h5py", "h5ad")
    file = h5py.File(path, "r")  # It closes once the table is dropped.

    def read(parent: Any, name: str) -> Any:
        require_array_size(hdf5.unpacked_size(parent, name))
        return hdf5.read_element(parent, name)

    if "obs" not in file:
        raise ValueError("it holds no AnnData, since it has no obs")
    obs = _stored_frame_table(file["obs"])
    embeddings = hdf5.names_in(file.get("obsm", ()))
    _require_embedding(selection, embeddings, "X" in file)
    if selection.columns in embeddings:
        return _matrix_with_obs(read(file["obsm"], selection.columns), (), obs)
    matrix = anndata.io.sparse_dataset(file["X"]) if isinstance(file.get("X"), h5py.Group) else file.get("X")
    gene_index, _ = hdf5.index_and_columns(file["var"])
    return _matrix_with_obs(matrix, read(file["var"], gene_index), obs)
