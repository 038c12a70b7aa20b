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
from typing import Any

import jax
import numpy as np

from nfist_jax.base.files import as_path, atomic_replacement, flush

FORMATS = {"operator": 1, "checkpoint": 1, "solution": 3, "fit": 1}
MANIFEST = "nfist.json"
LARGEST_MANIFEST = 2**24
ARRAYS = re.compile(r"arrays-[0-9a-f]{8}")

# All that Orbax writes in a folder of arrays, and our mark there.
OWN_FILE = re.compile(
    r"(ocdbt\.process_\d+/)?(manifest\.ocdbt|d/[0-9a-f]{32})|array_metadatas/process_\d+"
    r"|_METADATA|_CHECKPOINT_METADATA|_sharding|commit_success\.txt|arrays-[0-9a-f]{8}\.nfist"
)
Arrays = dict[str, np.ndarray]


class DamagedError(ValueError):
    """A folder of ours that cannot be read whole."""


def flattened(tree: Any) -> Arrays:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path, simple=True, separator="."): np.asarray(leaf) for path, leaf in leaves}


def checksum(arrays: Arrays, description: Any = None) -> str:
    digest = hashlib.sha256(json.dumps(description, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def _mark(folder: Path) -> Path:
    """The proof that we wrote a folder of arrays under this very name, which a user's copy of it lacks."""
    return folder / f"{folder.name}.nfist"


def _own_arrays(path: Path) -> list[Path]:
    """The folders of arrays in `path` that its manifest names or that bear our mark."""
    named = listed(path, "arrays")
    found = (entry for entry in path.iterdir() if ARRAYS.fullmatch(entry.name) and not entry.is_symlink())
    return [entry for entry in found if entry.name == named or _mark(entry).is_file()]


def _remove_arrays(folder: Path) -> None:
    """File by file, so that anything which a user has put among them stays."""
    for entry in [*sorted(folder.rglob("*"), reverse=True), folder]:
        with contextlib.suppress(OSError):
            if entry.is_dir():
                entry.rmdir()
            elif OWN_FILE.fullmatch(entry.relative_to(folder).as_posix()):
                entry.unlink()


def remove(path: Path) -> None:
    """Remove what we stored in `path`, and the folder itself if nothing else is in it."""
    ours = _own_arrays(path) if path.is_dir() else []
    if ours:
        (path / MANIFEST).unlink(missing_ok=True)
    for folder in ours:
        _remove_arrays(folder)
    with contextlib.suppress(OSError):
        path.rmdir()


def _write_arrays(folder: Path, arrays: Arrays) -> None:
    """Orbax finds its own files by an unescaped glob, so it writes under a plain name, and they are then copied."""
    import orbax.checkpoint as ocp  # Slow to import, and reading does without it.

    own = jax.process_index()
    # Every process holds the whole state, so this one acts alone.
    alone = ocp.options.MultiprocessingOptions(
        primary_host=own, active_processes={own}, barrier_sync_key_prefix=f"nfist{own}"
    )
    checkpointer = ocp.Checkpointer(
        ocp.PyTreeCheckpointHandler(multiprocessing_options=alone), multiprocessing_options=alone
    )
    with tempfile.TemporaryDirectory() as scratch:
        checkpointer.save(Path(scratch).resolve() / folder.name, arrays)
        folder.mkdir()
        _mark(folder).touch()
        shutil.copytree(Path(scratch) / folder.name, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
    for file in filter(Path.is_file, folder.rglob("*")):
        if file.name == "commit_success.txt":  # Orbax notes the absolute path there, which must not be shared.
            file.write_bytes(b"")
        flush(file)


def _read_arrays(folder: Path) -> Arrays:
    """Through TensorStore, which holds Orbax's arrays. It takes any path, and reports damage as one error."""
    import tensorstore

    listed = json.loads((folder / "_METADATA").read_bytes())
    names = [entry["key_metadata"][0]["key"] for entry in listed["tree_metadata"].values()]
    store = {"driver": "ocdbt", "base": {"driver": "file", "path": f"{folder.as_posix()}/"}}
    context = tensorstore.Context()
    driver = "zarr3" if listed.get("use_zarr3") else "zarr"
    opened = [
        tensorstore.open({"driver": driver, "kvstore": store, "path": name}, read=True, context=context)
        for name in names
    ]
    return {name: np.asarray(each.result().read().result()) for name, each in zip(names, opened, strict=True)}


def require_writable(path: Path, kind: str) -> None:
    """Refuse a place that holds anything but a `kind` of ours."""
    if not path.exists() or path.is_dir() and not any(path.iterdir()):
        return
    try:
        _manifest(path, kind)
    except DamagedError:
        if not any(ARRAYS.fullmatch(entry.name) and (entry / "_METADATA").is_file() for entry in path.iterdir()):
            raise ValueError(f"{path} is not a saved {kind}, so it is not overwritten; choose a new folder") from None
    except ValueError as error:
        raise ValueError(f"{error}. It is not overwritten; choose a new folder") from None


def write(location: str | os.PathLike[str], kind: str, description: Any, arrays: Arrays) -> None:
    path = as_path(location)
    require_writable(path, kind)
    older = _own_arrays(path) if path.exists() else []
    is_new = not (path / MANIFEST).exists()
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial") if is_new else path
    name = f"arrays-{uuid.uuid4().hex[:8]}"
    manifest = {
        "kind": kind,
        "format": FORMATS[kind],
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
                _adopt(folder, path, name)
            else:
                folder.rename(path)
    except Exception as error:  # Orbax reports a full disk as several types.
        shutil.rmtree(folder if is_new else folder / name, ignore_errors=True)
        raise OSError(f"could not save the {kind} to {path}, which is unchanged: {error}") from error
    for entry in older:
        _remove_arrays(entry)


def _adopt(folder: Path, path: Path, name: str) -> None:
    """Move the contents into an existing folder, which may be someone's working directory."""
    for entry in (name, MANIFEST):
        (folder / entry).rename(path / entry)
    folder.rmdir()


def _manifest(path: Path, kind: str) -> dict[str, Any]:
    file = path / MANIFEST
    if not path.is_dir():
        raise ValueError(
            f"expected the folder of a saved {kind} at {path}, but found {'a file' if path.exists() else 'nothing'}"
        )
    if not file.is_file():
        found = ", ".join(sorted(entry.name for entry in path.iterdir())[:5]) or "nothing"
        raise DamagedError(f"expected a saved {kind} in {path}, with its {MANIFEST}, but found {found}")
    try:
        if file.stat().st_size > LARGEST_MANIFEST:
            raise ValueError(f"it is larger than {LARGEST_MANIFEST} bytes")
        manifest = json.loads(file.read_bytes())
        found, version = manifest["kind"], int(manifest["format"])
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise DamagedError(f"{file} is damaged: expected JSON with a kind and a format ({error})") from None
    if version > (newest := FORMATS.get(str(found), 1)):
        raise ValueError(
            f"{path} has format {version}, but this release reads up to format {newest}; upgrade nfist-jax"
        )
    if found != kind:
        raise ValueError(f"expected a saved {kind} in {path}, but found a saved {found}")
    return manifest


def kind_at(location: str | os.PathLike[str]) -> str | None:
    """What a folder says that it holds, if that can be read."""
    return listed(location, "kind")


def listed(location: str | os.PathLike[str], key: str) -> Any:
    """One entry of a folder's manifest, if that can be read."""
    try:
        file = as_path(location) / MANIFEST
        return json.loads(file.read_bytes())[key] if file.stat().st_size <= LARGEST_MANIFEST else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def read(location: str | os.PathLike[str], kind: str) -> tuple[Any, Arrays]:
    path = as_path(location)
    manifest = _manifest(path, kind)
    try:
        if not ARRAYS.fullmatch(manifest["arrays"]):
            raise ValueError("the manifest names no array folder")
        arrays = _read_arrays(path / manifest["arrays"])
        if checksum(arrays, manifest[kind]) != manifest["sha256"]:
            raise ValueError("the contents do not match their checksum")
    except Exception as error:  # TensorStore reports damage as many types.
        raise DamagedError(f"the {kind} in {path} is damaged or partial: {error!s:.200}") from None
    return manifest[kind], arrays
