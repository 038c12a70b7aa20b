"""An operator as a plain description and named arrays."""

from typing import Any

import jax
from flax.traverse_util import unflatten_dict

from nfist_jax.operators.coverage import Bound
from nfist_jax.operators.design import Design
from nfist_jax.operators.operator import Check, Operator
from nfist_jax.storage.folders import Arrays, flattened


def stored_operator(operator: Operator) -> tuple[Any, Arrays]:
    check = {} if operator._check_result is None else {"check": operator._check_result._asdict()}
    return {"design": operator._design._asdict(), "coverage": operator._coverage} | check, flattened(operator.params)


def restored_operator(description: Any, arrays: Arrays) -> Operator:
    design = Design(**{name: _hashable(value) for name, value in description["design"].items()})
    coverage = tuple(tuple(Bound(*bound) for bound in box) for box in description["coverage"])
    check = Check(**description["check"]) if "check" in description else None
    with jax.ensure_compile_time_eval():
        return Operator(jax.device_put(unflatten_dict(arrays, sep=".")), design, coverage, check)


def _hashable(value: Any) -> Any:
    return tuple(map(_hashable, value)) if isinstance(value, list) else value
