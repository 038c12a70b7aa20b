"""The machine's cores and memory. Work that cannot fit in memory is refused before anything is allocated."""

import functools
import os
import sys
from pathlib import Path
from typing import Any

import jax

from nfist_jax.base.arrays import is_concrete

# The files that hold a container's memory limit, in versions 2 and 1 of Linux's control groups.
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def memory_limit() -> int:
    """Return the most bytes that the default device, the machine, a container and `ulimit` all allow."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", sys.maxsize)]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for file in map(Path, CONTAINER_LIMITS):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def require_memory(numbers: int, what: str, inputs: Any = None) -> None:
    """Refuse to hold so many floats if they cannot fit.

    Traced `inputs` pass, since the caller's `jit` may drop outputs that it does not use.
    """
    size = numbers * jax.dtypes.canonicalize_dtype(float).itemsize
    if size > memory_limit() and is_concrete(inputs):
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB, beyond the memory limit of {memory_limit() / 1e9:,.1f} GB; "
            "lower one of them, or work in parts"
        )


def core_count() -> int:
    """Return how many cores this process may use. A kernel's work is shared among as many threads."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
