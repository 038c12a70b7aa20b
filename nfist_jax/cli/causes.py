"""Any exception, in one line of words."""

import re


def is_out_of_memory(error: BaseException) -> bool:
    is_devices = isinstance(error, RuntimeError) and re.search("RESOURCE_EXHAUSTED|[Oo]ut of memory", str(error))
    return isinstance(error, MemoryError) or bool(is_devices)


def cause_of(error: BaseException) -> str:
    if is_out_of_memory(error):
        return "out of memory; use fewer points, --particles, --times or --paths"
    if isinstance(error, OSError) and error.strerror and not isinstance(error, FileNotFoundError):
        # Its file is a draft, whose name would only mislead.
        return error.strerror
    is_expected = isinstance(error, ValueError | OSError | FloatingPointError)
    text = str(error) if is_expected else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:400]
