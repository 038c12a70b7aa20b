"""Warnings that point at the caller's own line, however deep in the package they arise."""

import inspect
import traceback
import warnings


def warn(message: str) -> None:
    """Issue a `UserWarning` from the line that made the outermost call into the package."""
    modules = [str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(depth for depth, name in enumerate(modules) if name.startswith("nfist_jax."))
    warnings.warn(message, stacklevel=outermost + 2)
