"""The pretrained operators."""

import functools
from pathlib import Path

from nfist_jax.operators.operator import Operator
from nfist_jax.storage.operators import load

NAMES = ("control", "bridge", "systemic-risk", "planning")
FOLDER = Path(__file__).parent


@functools.cache
def pretrained(name: str) -> Operator:
    """A shipped operator: `"control"`, `"bridge"`, `"systemic-risk"` or `"planning"`."""
    if name not in NAMES:
        raise ValueError(f"name must be one of {', '.join(map(repr, NAMES))}, but is {name!r}")
    return load(FOLDER / name)
