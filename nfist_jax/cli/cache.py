"""The commands' compilation cache, which stays within a size and drops the entries that cannot be read."""

import contextlib
import os
import re
from pathlib import Path

LARGEST_MB = 256
UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.<>-]+)'")


def use_cache() -> Path | None:
    """Keep compiled code between runs, if the user has not chosen a cache and their cache folder can be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nfist-jax"
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except (OSError, RuntimeError):
        return None
    if not os.access(folder, os.W_OK):
        return None
    prune(folder, LARGEST_MB * 2**20)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.02")
    return folder


def prune(folder: Path, size: int) -> None:
    """The oldest entries go first. Another run may be pruning too."""
    with contextlib.suppress(OSError):
        for entry in sorted(folder.glob("*-cache"), key=lambda entry: -entry.stat().st_mtime):
            if (size := size - entry.stat().st_size) < 0:
                entry.unlink(missing_ok=True)


def healed(folder: Path | None, warning: str) -> bool:
    """Whether the warning was about a damaged entry, which is now gone. JAX names only the entry's function."""
    if folder is None or not (found := UNREADABLE.search(warning)):
        return False
    for entry in folder.glob(f"{found[1]}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True
