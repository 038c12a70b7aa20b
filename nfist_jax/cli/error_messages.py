"""Describe any exception in one line, for the terminal."""

import re


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether the host or a device ran out of memory. JAX reports a device's as a `RuntimeError`."""
    if isinstance(error, MemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error)))


def error_message(error: BaseException) -> str:
    if is_out_of_memory(error):
        return "out of memory; use fewer points, --particles, --times or --paths"
    if isinstance(error, OSError) and error.strerror and not isinstance(error, FileNotFoundError):
        # The error names a temporary file, which would only mislead.
        return error.strerror
    is_expected = isinstance(error, ValueError | OSError | FloatingPointError)
    text = str(error) if is_expected else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:400]
