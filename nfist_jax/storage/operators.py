"""An operator as a plain description, which JSON can hold, and named arrays."""

from typing import Any

import jax
from flax.traverse_util import unflatten_dict

from nfist_jax.operators.coverage import TraitBound
from nfist_jax.operators.design import Design
from nfist_jax.operators.operator import Operator, TrainingCheck
from nfist_jax.storage.folders import Arrays, named_arrays


def serialise_operator(operator: Operator) -> tuple[dict[str, Any], Arrays]:
    """Return the operator's description and its weights."""
    description = {"design": operator._design._asdict(), "coverage": operator._coverage}
    if operator._check_result is not None:
        description["check"] = operator._check_result._asdict()
    return description, named_arrays(operator.params)


def deserialise_operator(description: Any, arrays: Arrays) -> Operator:
    """Return the operator with this description and these weights. Under a trace, too, its weights are concrete."""
    design = Design(**{name: _lists_to_tuples(value) for name, value in description["design"].items()})
    coverage = tuple(tuple(TraitBound(*bound) for bound in box) for box in description["coverage"])
    check = TrainingCheck(**description["check"]) if "check" in description else None
    with jax.ensure_compile_time_eval():
        return Operator(jax.device_put(unflatten_dict(arrays, sep=".")), design, coverage, check)


def _lists_to_tuples(value: Any) -> Any:
    """Return the value with tuples in place of JSON's lists, since a design must be hashable."""
    return tuple(map(_lists_to_tuples, value)) if isinstance(value, list) else value
