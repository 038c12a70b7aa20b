"""Paths as users give them, and files that are replaced whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path


def as_path(location: str | os.PathLike[str]) -> Path:
    return Path(location).expanduser().resolve()


def flush(file: Path) -> None:
    """Wait until the file's content is on the disk."""
    with file.open("rb+") as handle:
        os.fsync(handle.fileno())


@contextlib.contextmanager
def atomic_replacement(location: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a path to write to, with the same suffix. It replaces `location` if the block ends without an error."""
    path = as_path(location)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
