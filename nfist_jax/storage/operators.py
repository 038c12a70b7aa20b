"""Saving and loading operators."""

import os
from typing import Any

import jax
from flax.traverse_util import unflatten_dict

from nfist_jax.operators.coverage import Bound
from nfist_jax.operators.design import Design
from nfist_jax.operators.operator import Operator
from nfist_jax.storage import folders


def save(operator: Operator, path: str | os.PathLike[str]) -> None:
    """Write `operator` to the folder `path`. An older operator there is replaced whole; anything else is refused."""
    if not isinstance(operator, Operator):
        raise ValueError(f"operator must come from train, load or pretrained, but is {operator!r:.60}")
    if jax.process_index() == 0:
        description = {"design": operator._design._asdict(), "coverage": operator._coverage}
        folders.write(path, "operator", description, folders.flattened(operator.params))


def load(path: str | os.PathLike[str]) -> Operator:
    """Read the operator that `save` wrote to the folder `path`."""
    description, arrays = folders.read(path, "operator")
    design = Design(**{name: _hashable(value) for name, value in description["design"].items()})
    coverage = tuple(tuple(Bound(*bound) for bound in box) for box in description["coverage"])
    with jax.ensure_compile_time_eval():
        return Operator(jax.device_put(unflatten_dict(arrays, sep=".")), design, coverage)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
