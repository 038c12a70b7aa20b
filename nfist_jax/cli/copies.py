"""A copy of an `.h5ad` file with a few elements changed. All else is copied byte for byte, and never loaded."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.cli.patch import Patch
from nfist_jax.readers import hdf5


@contextlib.contextmanager
def patched(source: Path, out: Path, obs: dict[str, np.ndarray], obsm: dict[str, Any]) -> Iterator[Patch]:
    """What turns a copy of `source` into `out`, with these columns and embeddings. `None` removes one."""
    import anndata
    import h5py

    with source.open("rb") as stream, h5py.File(source, "r") as original:
        patch = Patch(stream)
        with h5py.File(patch, "r+") as copy, anndata.settings.override(allow_write_nullable_strings=True):
            _keep_links(original, copy, out)
            _set_columns(original, copy, obs)
            _set_embeddings(original, copy, obsm)
        yield patch


def _keep_links(original: Any, copy: Any, out: Path) -> None:
    """Parts that lie in other files must be found from the copy's folder too, and must not be replaced by it."""
    import h5py

    folder, links = Path(original.filename).parent, dict[str, Any]()
    original.visititems_links(links.__setitem__)
    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            other = (folder / link.filename).resolve()
            _require_other(other, out, name)
            if out.parent != folder and other.exists():
                del copy[name]
                copy[name] = h5py.ExternalLink(str(other), link.path)
            warnings.warn(f"{name} lies in {other}, which the copy links to and needs", stacklevel=1)
        elif isinstance(link, h5py.HardLink) and getattr(original[name], "is_virtual", False):
            for other in {Path(part.file_name) for part in original[name].virtual_sources()} - {Path()}:
                _require_other(folder / other, out, name)
                # HDF5 reads a part that it does not find as zeros.
                if out.parent != folder and not other.is_absolute():
                    raise ValueError(f"{name} is assembled from {other}, so the copy must lie in {folder} too")


def _require_other(other: Path, out: Path, name: str) -> None:
    if other.resolve() == out:
        raise ValueError(f"it is an input of this task, which holds its {name}; choose another name")


def _own_group(original: Any, copy: Any, name: str) -> Any:
    """The copy's group of that name, which can be changed without changing another file or another element."""
    import anndata
    import h5py

    group = original.get(name)
    if isinstance(group, h5py.Group) and isinstance(original.get(name, getlink=True), h5py.HardLink):
        return copy[name]
    if name in original:
        del copy[name]
    anndata.io.write_elem(copy, name, {})
    if isinstance(group, h5py.Group):
        copy[name].attrs.update(group.attrs)
        other = str(Path(group.file.filename).resolve())
        for member in group:
            place = f"{group.name}/{member}"
            copy[name][member] = h5py.SoftLink(place) if group.file == original else h5py.ExternalLink(other, place)
    elif group is not None:
        for member in hdf5.names_in(group):
            anndata.io.write_elem(copy[name], member, hdf5.element(group, member))
    return copy[name]


def _set(group: Any, name: str, value: Any) -> None:
    import anndata

    if name in list(group):
        del group[name]
    if value is not None:
        anndata.io.write_elem(group, name, value)


def _set_columns(original: Any, copy: Any, columns: dict[str, np.ndarray]) -> None:
    import h5py

    if isinstance(original["obs"], h5py.Dataset):
        # It stays an array of records, since only then does anndata look for its categories in uns.
        records = original["obs"][()]
        fields = {name: records[name] for name in records.dtype.names} | columns
        extended = np.empty(len(records), [(name, field.dtype) for name, field in fields.items()])
        for name, field in fields.items():
            extended[name] = field
        del copy["obs"]
        copy.create_dataset("obs", data=extended, compression=original["obs"].compression)
        return
    group = _own_group(original, copy, "obs")
    for name, values in columns.items():
        _set(group, name, values)
    order = dict.fromkeys([*group.attrs["column-order"], *columns])
    group.attrs["column-order"] = [name.decode() if isinstance(name, bytes) else str(name) for name in order]


def _set_embeddings(original: Any, copy: Any, embeddings: dict[str, Any]) -> None:
    group = _own_group(original, copy, "obsm")
    for name, value in embeddings.items():
        if value is None and name in list(group):
            warnings.warn(f"the input's obsm[{name!r}] is of an earlier run, and is left out of the copy", stacklevel=1)
        _set(group, name, value)
