"""Checks that outputs can be written, made before the work that produces them. `option` names an output in errors."""

import contextlib
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Final

from nfist_jax.base.files import as_path, flush

TRIAL_BYTES: Final = 4096


def require_destination(location: Path | None, option: str, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse a file of the wrong kind, or one that would replace a folder or an input."""
    if location is None:
        return
    path = as_path(location)
    if location.suffix.lower() not in suffixes:
        raise ValueError(f"{option} must end in {' or '.join(suffixes)}, but is {location.name!r}")
    if path.is_dir():
        raise ValueError(f"{option} {path} is a folder; choose another name")
    if path.exists() and any(map(path.samefile, inputs)):
        raise ValueError(f"{option} {path} is an input of this task; choose another name")


def _nearest_existing(path: Path) -> Path:
    return next(folder for folder in path.parents if folder.exists())


@contextlib.contextmanager
def dry_run(path: Path, option: str) -> Iterator[Path]:
    """Yield a temporary stand-in for `path`, on its disk and with its names. A failure to write there refuses `path`.

    The folders that `path` lacks are made under a hidden one. Made in place and removed, they could vanish under
    another process that writes there.
    """
    parent = _nearest_existing(path)
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ValueError(f"{option} {path} cannot be written, since {parent} is not a writable folder")
    hidden = parent / f".{uuid.uuid4().hex[:8]}.partial"
    stand_in = hidden / path.relative_to(parent)
    try:
        stand_in.parent.mkdir(parents=True)
        yield stand_in
    except OSError as error:
        raise ValueError(f"{option} {path} cannot be written: {error.strerror or error.__cause__ or error}") from None
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


def require_creatable(path: Path, option: str, size: int = 0) -> None:
    """Really make a file, since permissions say nothing of quotas, or of limits on a name's length or a file's size."""
    with dry_run(path, option) as stand_in:
        stand_in.write_bytes(os.urandom(TRIAL_BYTES))
        flush(stand_in)
        os.truncate(stand_in, size)


def require_disk_space(outputs: dict[str, tuple[Path, int]]) -> None:
    """Refuse outputs, each with its size in bytes, that do not fit on their disks together."""
    needed: dict[int, int] = {}
    for option, (path, size) in outputs.items():
        parent = _nearest_existing(path)
        device, disk = parent.stat().st_dev, shutil.disk_usage(parent)
        needed[device] = needed.get(device, 0) + size
        # Some network file systems report no size at all.
        if disk.total and needed[device] > disk.free:
            raise ValueError(
                f"{option} {path} cannot be written: the outputs need {needed[device] / 1e6:,.2f} MB on its disk, "
                f"which has {disk.free / 1e6:,.2f} MB free; make room, or choose another place"
            )
        require_creatable(path, option, size)


def require_distinct_paths(outputs: dict[str, Path], folder: str) -> None:
    """Refuse outputs of which one is at or inside another's path. Only the option named `folder` may hold others."""
    for (outer_option, outer), (inner_option, inner) in itertools.permutations(outputs.items(), 2):
        is_wrongly_nested = outer_option != folder and inner.is_relative_to(outer)
        if inner == outer or is_wrongly_nested:
            raise ValueError(f"{outer_option} and {inner_option} both need {outer}; give them different names")
