"""Paths as users give them, and files that are replaced whole or not at all."""

import contextlib
import itertools
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def as_path(location: str | os.PathLike[str]) -> Path:
    return Path(location).expanduser().resolve()


def flush(file: Path) -> None:
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())


@contextlib.contextmanager
def replacing(location: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a path to write to, with the same suffix. It takes the place of `location` if the block ends well."""
    path = as_path(location)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def require_destination(location: Path | None, option: str, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    """Refuse, before any work is done, a file that could not be written or that would replace an input."""
    if location is None:
        return
    path = as_path(location)
    if location.suffix.lower() not in suffixes:
        raise ValueError(f"{option} must end in {' or '.join(suffixes)}, but is {location.name!r}")
    if path.is_dir() or path.exists() and any(path.samefile(each) for each in inputs):
        raise ValueError(
            f"{option} {path} is {'a folder' if path.is_dir() else 'an input of this task'}; choose another name"
        )
    require_creatable(path, option)


def require_creatable(path: Path, option: str) -> None:
    parent = next(folder for folder in path.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise ValueError(f"{option} {path} cannot be written, since {parent} is not a writable folder")


def require_apart(outputs: dict[str, Path | None], folder: str) -> None:
    """Refuse outputs of which one would stand where another must. Only the `folder` may hold the others."""
    paths = {option: as_path(path) for option, path in outputs.items() if path is not None}
    for (one, outer), (other, inner) in itertools.permutations(paths.items(), 2):
        if inner == outer or one != folder and inner.is_relative_to(outer):
            raise ValueError(f"{one} and {other} both need {outer}; give them different names")
