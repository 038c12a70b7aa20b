"""Immutable pytrees with rules for their values. A broken rule is an error if concrete, and a false flag if traced."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfist_jax.base.arrays import is_concrete, is_key, on_host


class Rule(NamedTuple):
    """A check of one value. `holds` is true for each entry of `value` that meets the `requirement`."""

    name: str
    value: Any
    holds: Any
    requirement: str
    advice: str = ""

    def message(self) -> str:
        return f"{self._fault()}; {self.advice}" if self.advice else self._fault()

    def _fault(self) -> str:
        if np.ndim(self.holds) == 0:
            return f"{self.name} must be {self.requirement}, but is {np.array2string(self.value, threshold=16)}"
        index = tuple(np.argwhere(~self.holds)[0].tolist())
        where = f"row {index[0]}, column {index[1]}" if len(index) == 2 else f"entry {index[0]}"
        shown = np.array2string(self.value[index], threshold=16)
        return f"{self.name} must be {self.requirement}, but {where} (counting from 0) is {shown}"


def finite(name: str, value: Any) -> Rule:
    return Rule(name, value, abs(value) < np.inf, "finite")


def positive(name: str, value: Any) -> Rule:
    return Rule(name, value, (value > 0) & (value < np.inf), "positive and finite")


def non_negative(name: str, value: Any) -> Rule:
    return Rule(name, value, (value >= 0) & (value < np.inf), "finite and not negative")


def short_repr(value: Any) -> str:
    """Show a few numbers as they are, and anything longer by its shape or its length."""
    if isinstance(value, jax.Array | np.ndarray):
        if value.size <= 4 and value.ndim <= 1 and is_concrete(value) and not is_key(value):
            digits = 12 if value.dtype == np.float64 else 6
            return np.array2string(np.asarray(value), separator=", ", formatter={"all": f"{{:.{digits}g}}".format})
        return f"<{' x '.join(map(str, value.shape)) or 'one number'}>"
    if isinstance(value, dict):
        return f"<{len(value)} entries>"
    if isinstance(value, tuple | list):
        kinds = {type(entry).__name__ for entry in value}
        return f"<{len(value)} {' or '.join(sorted(kinds))}>"
    return repr(value) if isinstance(value, Record) else f"{getattr(value, '__name__', value)!s:.40}"


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field as part of the tree's structure: it is hashable, and a new value recompiles."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Record:
    """A frozen dataclass and pytree. JAX rebuilds it without `__init__`, which is therefore free to check."""

    if TYPE_CHECKING:
        __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        # A subclass that adds no field keeps its parent's constructor, and so its checks.
        needs_constructor = "__init__" not in vars(cls) and bool(inspect.get_annotations(cls))
        as_dataclass = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=needs_constructor)
        fields = dataclasses.fields(as_dataclass(cls))
        static_names = [field.name for field in fields if field.metadata.get("static")]
        data_names = [field.name for field in fields if field.name not in static_names]

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(record, name) for name in data_names], tuple(getattr(record, name) for name in static_names)

        def flatten_with_keys(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(record)
            return list(zip(map(jax.tree_util.GetAttrKey, data_names), children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Record:
            record = object.__new__(cls)
            vars(record).update(zip(static_names + data_names, (*structure, *children), strict=True))
            return record

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __repr__(self) -> str:
        shown = {name: value for name, value in self._fields().items() if value is not None and name[0] != "_"}
        shown = {name: value for name, value in shown.items() if value is not getattr(type(self), name, None)}
        return f"{type(self).__name__}({', '.join(f'{name}={short_repr(value)}' for name, value in shown.items())})"

    def _fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _replace(self, **changes: Any) -> Self:
        assert changes.keys() <= self.__dataclass_fields__.keys(), changes.keys()
        record = object.__new__(type(self))
        vars(record).update(self._fields() | changes)
        return record

    def rules(self) -> Iterator[Rule]:
        """Yield the rules that the values must obey, written to work on NumPy and JAX arrays alike."""
        yield from ()

    def _set(self, **values: Any) -> None:
        """Fill the fields from a constructor, and refuse concrete values that break a rule."""
        vars(self).update(values)
        self._check()

    def _check(self) -> None:
        if is_concrete(self):
            with np.errstate(all="ignore"):
                for rule in on_host(self).rules():
                    if not np.asarray(rule.holds).all():
                        raise ValueError(rule.message())

    def _child_records(self) -> list["Record"]:
        leaves = jax.tree.leaves(self._fields(), is_leaf=lambda node: isinstance(node, Record))
        return [leaf for leaf in leaves if isinstance(leaf, Record)]

    def _valid(self) -> Bool[Array, ""]:
        """Return whether all the rules hold, here and in every record within. Unlike `_check`, it can be traced."""
        flags = [jnp.all(rule.holds) for rule in self.rules()] + [child._valid() for child in self._child_records()]
        return functools.reduce(jnp.logical_and, flags, jnp.array(True))
