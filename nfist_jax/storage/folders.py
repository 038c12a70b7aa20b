"""The stored form of operators and checkpoints: an Orbax folder of named arrays, and a JSON manifest that points to it.

The manifest is written last, by an atomic rename, so a folder is replaced whole or not at all.
"""

import hashlib
import json
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from nfist_jax.base.files import as_path, flush, replacing

FORMAT = 1
MANIFEST = "nfist.json"
LARGEST_MANIFEST = 2**24
ARRAYS = re.compile(r"arrays-[0-9a-f]{8}")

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


def _checkpointer() -> ocp.Checkpointer:
    """One that acts for this process alone: every process holds the whole state."""
    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(
        primary_host=own, active_processes={own}, barrier_sync_key_prefix=f"nfist{own}"
    )
    return ocp.Checkpointer(ocp.PyTreeCheckpointHandler(multiprocessing_options=alone), multiprocessing_options=alone)


def require_writable(path: Path, kind: str) -> None:
    """Refuse a place that holds anything but a `kind` of ours."""
    if not path.exists() or path.is_dir() and not any(path.iterdir()):
        return
    try:
        _manifest(path, kind)
    except DamagedError:
        if not any(ARRAYS.fullmatch(entry.name) for entry in path.iterdir()):
            raise ValueError(f"{path} is not a saved {kind}, so it is not overwritten; choose a new folder") from None
    except ValueError as error:
        raise ValueError(f"{error}. It is not overwritten; choose a new folder") from None


def write(location: str | os.PathLike[str], kind: str, description: Any, arrays: Arrays) -> None:
    path = as_path(location)
    require_writable(path, kind)
    is_new = not (path / MANIFEST).exists()
    folder = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial") if is_new else path
    name = f"arrays-{uuid.uuid4().hex[:8]}"
    manifest = {
        "kind": kind,
        "format": FORMAT,
        "arrays": name,
        "sha256": checksum(arrays, description),
        kind: description,
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _checkpointer().save(folder / name, arrays)
        for file in filter(Path.is_file, (folder / name).rglob("*")):
            if file.name == "commit_success.txt":  # Orbax notes the absolute path there, which must not be shared.
                file.write_bytes(b"")
            flush(file)
        with replacing(folder / MANIFEST) as file:
            file.write_text(json.dumps(manifest, indent=1) + "\n", encoding="utf-8")
        if is_new:
            if path.exists():
                _adopt(folder, path, name)
            else:
                folder.rename(path)
    except Exception as error:  # Orbax reports a full disk as several types.
        shutil.rmtree(folder if is_new else folder / name, ignore_errors=True)
        raise OSError(f"could not save the {kind} to {path}, which is unchanged: {error}") from error
    for entry in path.iterdir():
        if ARRAYS.match(entry.name) and entry.name != name:
            shutil.rmtree(entry, ignore_errors=True)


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
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, but this release reads up to format {FORMAT}; upgrade nfist-jax"
        )
    if found != kind:
        raise ValueError(f"expected a saved {kind} in {path}, but found a saved {found}")
    return manifest


def read(location: str | os.PathLike[str], kind: str) -> tuple[Any, Arrays]:
    path = as_path(location)
    manifest = _manifest(path, kind)
    try:
        if not ARRAYS.fullmatch(manifest["arrays"]):
            raise ValueError("the manifest names no array folder")
        arrays = flattened(_checkpointer().restore(path / manifest["arrays"]))
        if checksum(arrays, manifest[kind]) != manifest["sha256"]:
            raise ValueError("the contents do not match their checksum")
    except Exception as error:  # Orbax reports damage as many types.
        raise DamagedError(f"the {kind} in {path} is damaged or partial: {error!s:.200}") from None
    return manifest[kind], arrays
