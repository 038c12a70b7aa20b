"""An operator's range: for each family that it was trained on, a box that bounds every trait of the family's tasks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfist_jax.prompts.encoder import Traits


class TraitBound(NamedTuple):
    """The interval in which every entry of a trait must lie."""

    trait: str
    low: float
    high: float


Box = tuple[TraitBound, ...]


def _bound_of(name: str, values: np.ndarray) -> TraitBound:
    """Return the range of the draws, widened by their tails to take in the edges that they just missed."""
    least, low_quantile, high_quantile, most = np.quantile(values.astype(float), [0, 0.005, 0.995, 1])
    # The widening does not take a positive trait below zero.
    most_lowering = abs(least) if least != 0 else np.inf
    low = least - min(2 * (low_quantile - least), most_lowering)
    high = most + min(most - high_quantile, 0.05 * (most - least))
    rounding = 1e-4 * max(abs(least), abs(most)) + 1e-5
    return TraitBound(name, float(low - rounding), float(high + rounding))


def bounding_box(traits: dict[str, np.ndarray]) -> Box:
    """Return a box around the traits of many tasks, which are stacked on the first axis."""
    return tuple(_bound_of(name, values) for name, values in traits.items() if values.size)


def is_covered(boxes: tuple[Box, ...], traits: Traits) -> Bool[Array, ""]:
    """Return whether the traits lie in some box. All bounds are compared at once, so one kernel is compiled."""
    boxes = tuple(box for box in boxes if all(bound.trait in traits for bound in box))
    names = sorted({bound.trait for box in boxes for bound in box})
    if not names:
        return jnp.array(bool(boxes))
    intervals = [{bound.trait: (bound.low, bound.high) for bound in box} for box in boxes]
    table = np.array([[by_name.get(name, (-np.inf, np.inf)) for name in names] for by_name in intervals])
    low, high = np.repeat(table, [jnp.size(traits[name]) for name in names], axis=1).transpose(2, 0, 1)
    values = jnp.concatenate([jnp.ravel(traits[name]).astype(float) for name in names])
    return jnp.any(jnp.all((values >= low) & (values <= high), axis=1))


def _violations(box: Box, traits: dict[str, np.ndarray]) -> list[str]:
    messages = []
    for name, low, high in box:
        values = np.ravel(traits.get(name, np.nan))
        outside = values[~((values >= low) & (values <= high))]
        if not outside.size:
            continue
        if " is not " in name:  # The trait is a flag, whose name is already a sentence.
            messages.append(name)
            continue
        low_text, high_text = (f"{round(end, 4) + 0.0:.3g}" for end in (low, high))
        interval = low_text if low_text == high_text else f"{low_text} to {high_text}"
        messages.append(f"{name} is {outside[0]:.3g}, but the operator was trained on {interval}")
    return messages


def violated_bounds(boxes: tuple[Box, ...], traits: dict[str, np.ndarray]) -> list[str]:
    """Return a message for each bound that concrete traits violate, in the box where they violate the fewest."""
    return min((_violations(box, traits) for box in boxes), key=len)
