"""A copy of an `.h5ad` file with a few elements changed. All else is copied byte for byte, and never loaded."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.base.warning import warn
from nfist_jax.cli.file_overlay import FileOverlay
from nfist_jax.readers import hdf5


@contextlib.contextmanager
def edited_copy(source: Path, out: Path, obs: dict[str, np.ndarray], obsm: dict[str, Any]) -> Iterator[FileOverlay]:
    """Yield the overlay that turns `source` into `out`, with these columns and embeddings. `None` removes one."""
    import anndata
    import h5py

    with source.open("rb") as stream, h5py.File(source, "r") as original:
        overlay = FileOverlay(stream)
        with h5py.File(overlay, "r+") as copy, anndata.settings.override(allow_write_nullable_strings=True):
            _preserve_links(original, copy, out)
            _set_columns(original, copy, obs)
            _set_embeddings(original, copy, obsm)
        yield overlay


def _preserve_links(original: Any, copy: Any, out: Path) -> None:
    """Make sure that the copy still finds the parts that lie in other files, and that it replaces none of those."""
    import h5py

    folder = Path(original.filename).parent
    links: dict[str, Any] = {}
    original.visititems_links(links.__setitem__)
    for name, link in links.items():
        if isinstance(link, h5py.ExternalLink):
            other = (folder / link.filename).resolve()
            _require_not_output(other, out, name)
            if out.parent != folder and other.exists():
                del copy[name]
                copy[name] = h5py.ExternalLink(str(other), link.path)
            warn(f"{name} lies in {other}, which the copy links to and needs")
        elif isinstance(link, h5py.HardLink) and getattr(original[name], "is_virtual", False):
            for other in {Path(part.file_name) for part in original[name].virtual_sources()} - {Path()}:
                _require_not_output(folder / other, out, name)
                # HDF5 reads a part that it does not find as zeros.
                if out.parent != folder and not other.is_absolute():
                    raise ValueError(f"{name} is assembled from {other}, so the copy must lie in {folder} too")


def _require_not_output(other: Path, out: Path, name: str) -> None:
    if other.resolve() == out:
        raise ValueError(f"it is an input of this task, which holds its {name}; choose another name")


def _writable_group(original: Any, copy: Any, name: str) -> Any:
    """Return the copy's group of that name, made safe to change without changing another file or element."""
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
            member_path = f"{group.name}/{member}"
            copy[name][member] = (
                h5py.SoftLink(member_path) if group.file == original else h5py.ExternalLink(other, member_path)
            )
    elif group is not None:
        for member in hdf5.names_in(group):
            anndata.io.write_elem(copy[name], member, hdf5.read_element(group, member))
    return copy[name]


def _replace_element(group: Any, name: str, value: Any) -> None:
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
    group = _writable_group(original, copy, "obs")
    for name, values in columns.items():
        _replace_element(group, name, values)
    order = dict.fromkeys([*group.attrs["column-order"], *columns])
    group.attrs["column-order"] = [name.decode() if isinstance(name, bytes) else str(name) for name in order]


def _set_embeddings(original: Any, copy: Any, embeddings: dict[str, Any]) -> None:
    group = _writable_group(original, copy, "obsm")
    for name, value in embeddings.items():
        if value is None and name in list(group):
            warn(f"the input's obsm[{name!r}] is of an earlier run, and is left out of the copy")
        _replace_element(group, name, value)
