"""A parsed task file, as a tree of constructor calls whose numbers may be ranges.

Each node's `where` is its location in the file, such as `obstacles[2].std`, for messages.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


@dataclasses.dataclass
class NumberRange:
    """A number that a family draws uniformly, or log-uniformly. It uses the entry `index` of the `quantiles`."""

    where: str
    is_log: bool
    low: float
    high: float
    index: int

    def at(self, quantiles: Array) -> Array:
        quantile = quantiles[self.index]
        if self.is_log:
            value = self.low * (self.high / self.low) ** quantile
        else:
            value = self.low + (self.high - self.low) * quantile
        return jnp.clip(value, self.low, self.high)


@dataclasses.dataclass
class ConstructorCall:
    """A constructor and its arguments, which may hold ranges and further calls."""

    where: str
    constructor: Callable[..., Any]
    arguments: dict[str, Any]


@contextlib.contextmanager
def errors_located_at(where: str) -> Iterator[None]:
    """Put `where` before the message of any error that is raised within."""
    try:
        yield
    except (ValueError, OSError, RuntimeError) as error:
        raise ValueError(f"{where}: {error}".removeprefix(": ")) from None


def build_node(node: Any, quantiles: Any) -> Any:
    """Make the value that a node describes, with each range at its entry of `quantiles`."""
    if isinstance(node, list):
        return [build_node(entry, quantiles) for entry in node]
    if isinstance(node, NumberRange):
        return node.at(quantiles)
    if not isinstance(node, ConstructorCall):
        return node
    arguments = {name: build_node(value, quantiles) for name, value in node.arguments.items()}
    with errors_located_at(node.where):
        return node.constructor(**arguments)
