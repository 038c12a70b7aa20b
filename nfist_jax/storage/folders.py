"""The stored form of all that is saved: an Orbax folder of named arrays, and a JSON manifest that points to it.

The manifest is written last, by an atomic rename once the arrays have been read back,
so a folder is replaced whole or not at all.
"""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tempfile
import uuid
from pathlib import Path
from typing import Any, Final

import jax
import numpy as np

from nfist_jax.base.files import as_path, atomic_replacement, flush

# The version of the format in which each kind of folder is written.
FORMAT_VERSIONS: Final = {"operator": 1, "checkpoint": 1, "solution": 3, "fit": 1}
MANIFEST: Final = "nfist.json"
LARGEST_MANIFEST_BYTES: Final = 2**24
ARRAY_FOLDER_NAME = re.compile(r"arrays-[0-9a-f]{8}")

# The names of all that Orbax writes in a folder of arrays, and of our marker there.
ARRAY_FILE_NAME = re.compile(
    r"(ocdbt\.process_\d+/)?(manifest\.ocdbt|d/[0-9a-f]{32})|array_metadatas/process_\d+"
    r"|_METADATA|_CHECKPOINT_METADATA|_sharding|commit_success\.txt|arrays-[0-9a-f]{8}\.nfist"
)
Arrays = dict[str, np.ndarray]


class DamagedError(ValueError):
    """A folder of ours that cannot be read whole."""


def named_arrays(tree: Any) -> Arrays:
    """Return the leaves of a pytree on the host, each under its dotted path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def checksum(arrays: Arrays, description: Any = None) -> str:
    """Return the SHA-256 of the description, and of the arrays with their names, types and shapes."""
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _marker_file(folder: Path) -> Path:
    """Return the file which proves that we wrote a folder of arrays under this very name. A user's copy lacks it."""
    return folder / f"{folder.name}.nfist"


def _array_folders(path: Path) -> list[Path]:
    """Return the folders of arrays in `path` that its manifest names or that hold our marker."""
    current_name = manifest_entry(path, "arrays")
    candidates = (
        entry for entry in path.iterdir() if ARRAY_FOLDER_NAME.fullmatch(entry.name) and not entry.is_symlink()
    )
    return [entry for entry in candidates if entry.name == current_name or _marker_file(entry).is_file()]


def _remove_arrays(folder: Path) -> None:
    """Remove a folder of arrays file by file, so that anything which a user has put in it stays."""
    for entry in [*sorted(folder.rglob("*"), reverse=True), folder]:
        with contextlib.suppress(OSError):
            if entry.is_dir():
                entry.rmdir()
            elif ARRAY_FILE_NAME.fullmatch(entry.relative_to(folder).as_posix()):
                entry.unlink()


def remove(path: Path) -> None:
    """Remove what we stored in `path`, and the folder itself if nothing else is in it."""
    array_folders = _array_folders(path) if path.is_dir() else []
    if array_folders:
        (path / MANIFEST).unlink(missing_ok=True)
    for folder in array_folders:
        _remove_arrays(folder)
    with contextlib.suppress(OSError):
        path.rmdir()


def _write_arrays(folder: Path, arrays: Arrays) -> None:
    """Write the arrays by Orbax under a plain path, and copy them, since it finds its files by an unescaped glob."""
    import orbax.checkpoint as ocp  # Slow to import, and reading does without it.

    process = jax.process_index()
    # Every process holds the whole state, so this one acts alone.
    options = ocp.options.MultiprocessingOptions(
        primary_host=process, active_processes={process}, barrier_sync_key_prefix=f"nfist{process}"
    )
    checkpointer = ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=options), multiprocessing_options=options
    )
    with tempfile.TemporaryDirectory() as scratch:
        checkpointer.save(Path(scratch).resolve() / folder.name, arrays)
        folder.mkdir()
        _marker_file(folder).touch()
        shutil.copytree(Path(scratch) / folder.name, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for file in filter(Path.is_file, folder.rglob("*")):
        if file.name == "commit_success.txt":  # Orbax notes the absolute path there, which must not be shared.
            file.write_bytes(b"")
        flush(file)


def _read_arrays(folder: Path) -> Arrays:
    """Read Orbax's arrays through TensorStore, which takes any path, and reports damage as one error."""
    import tensorstore

    metadata = json.loads((folder / "_METADATA").read_bytes())
    names = [entry["key_metadata"][0]["key"] for entry in metadata["tree_metadata"].values()]
    store = {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder.as_posix()}/"}}
    context = tensorstore.Context()
    driver = "zarr3" if metadata.get("use_zarr3") else "zarr"
    futures = [
        tensorstore.open({"driver": driver, "kvstore": store, "path": name}, read=True, context=context)
        for name in names
    ]
    return {name: np.asarray(future.result().read().result()) for name, future in zip(names, futures, strict=True)}


def require_writable(path: Path, kind: str) -> None:
    """Raise if the path holds anything but a saved `kind`, whole or damaged."""
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    try:
        _read_manifest(path, kind)
    except DamagedError:
        if not any(
            ARRAY_FOLDER_NAME.fullmatch(entry.name) and (entry / "_METADATA").is_file() for entry in path.iterdir()
        ):
            raise ValueError(f"{path} is not a saved {kind}, so it is not overwritten; choose a new folder") from None
    except ValueError as error:
        raise ValueError(f"{error}. It is not overwritten; choose a new folder") from None


def write(location: str | os.PathLike[str], kind: str, description: Any, arrays: Arrays) -> None:
    """Save a description and arrays as a `kind`. If that fails, whatever was at the location is unchanged."""
    path = as_path(location)
    require_writable(path, kind)
    older_arrays = _array_folders(path) if path.exists() else []
    is_new = not (path / MANIFEST).exists()
    # A new folder is built beside its destination, and moved there when it is whole.
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial") if is_new else path
    name = f"arrays-{uuid.uuid4().hex[:8]}"
    manifest = {
        "kind": kind,
        "format": FORMAT_VERSIONS[kind],
        "arrays": name,
        "sha256": checksum(arrays, description),
        kind: description,
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _write_arrays(folder / name, arrays)
        if checksum(_read_arrays(folder / name), description) != manifest["sha256"]:
            raise ValueError("the arrays did not read back as they were written")
        with atomic_replacement(folder / MANIFEST) as file:
            file.write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
        if is_new:
            if path.exists():
                _move_contents(folder, path, name)
            else:
                folder.rename(path)
    except Exception as error:  # Orbax reports a full disk as several types.
        shutil.rmtree(folder if is_new else folder / name, ignore_errors=True)
        raise OSError(f"could not save the {kind} to {path}, which is unchanged: {error}") from error
    for entry in older_arrays:
        _remove_arrays(entry)


def _move_contents(folder: Path, path: Path, arrays_name: str) -> None:
    """Move the folder's contents into `path`, which is not replaced, as it may be someone's working directory."""
    for entry in (arrays_name, MANIFEST):
        (folder / entry).rename(path / entry)
    folder.rmdir()


def _read_manifest(path: Path, kind: str) -> dict[str, Any]:
    """Return the manifest of a saved `kind`, or raise an error that says what is at the path instead."""
    file = path / MANIFEST
    if not path.is_dir():
        raise ValueError(
            f"expected the folder of a saved {kind} at {path}, but found {'a file' if path.exists() else 'nothing'}"
        )
    if not file.is_file():
        contents = ", ".join(sorted(entry.name for entry in path.iterdir())[:5]) or "nothing"
        raise DamagedError(f"expected a saved {kind} in {path}, with its {MANIFEST}, but found {contents}")
    try:
        if file.stat().st_size > LARGEST_MANIFEST_BYTES:
            raise ValueError(f"it is larger than {LARGEST_MANIFEST_BYTES} bytes")
        manifest = json.loads(file.read_bytes())
        saved_kind, version = manifest["kind"], int(manifest["format"])
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise DamagedError(f"{file} is damaged: expected JSON with a kind and a format ({error})") from None
    newest = FORMAT_VERSIONS.get(str(saved_kind), 1)
    if version > newest:
        raise ValueError(
            f"{path} has format {version}, but this release reads up to format {newest}; upgrade nfist-jax"
        )
    if saved_kind != kind:
        raise ValueError(f"expected a saved {kind} in {path}, but found a saved {saved_kind}")
    return manifest


def manifest_entry(location: str | os.PathLike[str], key: str) -> Any:
    """Return one entry of a folder's manifest, or `None` if that cannot be read."""
    try:
        file = as_path(location) / MANIFEST
        return json.loads(file.read_bytes())[key] if file.stat().st_size <= LARGEST_MANIFEST_BYTES else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def read(location: str | os.PathLike[str], kind: str) -> tuple[Any, Arrays]:
    """Return the description and the arrays of a saved `kind`, after verifying their checksum."""
    path = as_path(location)
    manifest = _read_manifest(path, kind)
    try:
        if not ARRAY_FOLDER_NAME.fullmatch(manifest["arrays"]):
            raise ValueError("the manifest names no array folder")
        arrays = _read_arrays(path / manifest["arrays"])
        if checksum(arrays, manifest[kind]) != manifest["sha256"]:
            raise ValueError("the contents do not match their checksum")
    except Exception as error:  # TensorStore reports damage as many types.
        raise DamagedError(f"the {kind} in {path} is damaged or partial: {error!s:.200}") from None
    return manifest[kind], arrays
