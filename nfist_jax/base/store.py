"""The library's own compiled kernels, kept between processes. Whatever is wrong with the store costs only time.

An entry runs as code when it is loaded. So it is used only if no one but this user could have written it, and if its
checksum ties it to its name, which is a hash of all that the kernel depends on.
"""

import contextlib
import copyreg
import functools
import hashlib
import importlib.metadata
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
from pathlib import Path
from typing import Any, Final

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from nfist_jax.base.limits import core_count

STORE_BYTES: Final = 256 * 2**20
ENTRY = re.compile(r"[0-9a-f]{64}\.\w+")
# Beside JAX, these packages' code may end up in a kernel.
PACKAGES = ("flax", "optax", "numpy", "scipy")
# Settings of JAX's that cannot change a kernel, or that `with_numpy_semantics` overrides.
IRRELEVANT_SETTINGS = re.compile(r"cache|log_|logging|traceback|matmul_precision|rank_promotion|transfer_guard")

# A hash of the package, made at import so that it is of the code that runs, even if the files are replaced later.
_SOURCES: Final = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
).hexdigest()


def _is_private(status: os.stat_result) -> bool:
    """Return whether this user owns the file, and no one else may write to it."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path | None:
    """Return the store's folder, or `None` if the store is off, cannot be made, or could be written by someone else."""
    chosen = os.environ.get("NFIST_CACHE")
    if chosen == "0":
        return None
    try:
        root = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "nfist-jax"))
        folder = root.expanduser() / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


@functools.cache
def _machine() -> tuple[Any, ...]:
    """Describe the software and the hardware that a compiled kernel depends on."""
    device = jax.local_devices()[0]
    processor = "" if sys.platform == "linux" else platform.processor()
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        processor = repr(re.findall(r"^(?:model|cpu family|flags|Features|CPU part).*", text, re.MULTILINE))
    packages = [package.version for name in PACKAGES for package in importlib.metadata.distributions(name=name)]
    versions = sys.version, jax.__version__, jaxlib.__version__, *packages, device.client.platform_version
    return *versions, platform.machine(), processor, core_count(), device.device_kind, device.id, jax.device_count()


def entry_for(description: str) -> Path | None:
    """Return the path of the kernel that this describes, for this library, machine and settings."""
    settings = sorted(
        (name, str(value)) for name, value in jax.config.values.items() if not IRRELEVANT_SETTINGS.search(name)
    )
    everything = repr((description, _SOURCES, _machine(), settings, os.environ.get("XLA_FLAGS")))
    folder = _folder()
    return folder and folder / f"{hashlib.sha256(everything.encode()).hexdigest()}.kernel"


def _checksum(entry: Path, content: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + content).digest()


def _checked_content(entry: Path) -> bytes:
    # It must neither follow a link, nor wait at a pipe.
    flags = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK"))
    with open(entry, "rb", opener=lambda path, usual_flags: os.open(path, usual_flags | flags)) as file:
        status = os.fstat(file.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status) and status.st_size <= STORE_BYTES):
            raise PermissionError(entry)
        checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    if checksum != _checksum(entry, content):
        raise ValueError(entry)
    return content


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a factorisation. A loaded kernel that calls it earlier would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _default_layout() -> Any:
    return getattr(jax.typeof(0.0), "layout", None)


def load(entry: Path) -> Compiled | None:
    """Return the stored kernel, or `None` if it is missing, damaged or not private."""
    try:
        content = _checked_content(entry)
        if b"lapack_" in content:
            _link_lapack()
        code, in_tree, out_tree = pickle.loads(content)
        kernel = serialize_executable.deserialize_and_load(
            code, in_tree, out_tree, execution_devices=jax.local_devices()[:1]
        )
    except Exception:  # JAX's loader is experimental, and does not say what it may raise.
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    return kernel


def save(entry: Path, kernel: Compiled) -> None:
    """Store a kernel whole or not at all. What a killed process leaves behind is pruned like any entry."""
    if (layout := _default_layout()) is not None:
        # JAX 0.12 tells this object by its identity. With a copy of it, a loaded kernel's results fail under `grad`.
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
    with contextlib.suppress(Exception):
        content = pickle.dumps(serialize_executable.serialize(kernel))
        handle, draft = tempfile.mkstemp(prefix=f"{entry.stem}.", dir=entry.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(entry, content) + content)
            Path(draft).replace(entry)
        finally:
            Path(draft).unlink(missing_ok=True)
            prune(entry.parent, STORE_BYTES)


def prune(folder: Path, size: int) -> None:
    """Delete the least recently used entries until the rest fit in `size` bytes. Other processes may be pruning too."""
    statuses = {}
    for entry in folder.iterdir():
        if ENTRY.fullmatch(entry.name):
            with contextlib.suppress(OSError):
                statuses[entry] = entry.lstat()
    for entry in sorted(statuses, key=lambda entry: -statuses[entry].st_mtime):
        size -= statuses[entry].st_size
        if size < 0:
            with contextlib.suppress(OSError):
                entry.unlink()
