"""What an operator was trained on: for each family, a box that bounds every trait of its tasks."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from nfist_jax.prompts.reading import Traits


class Bound(NamedTuple):
    trait: str
    low: float
    high: float


Box = tuple[Bound, ...]


def measure_box(traits: dict[str, np.ndarray]) -> Box:
    """Bounds from many draws, stacked on the first axis, widened to take in the edges that the draws just missed."""

    def bound(name: str, values: np.ndarray) -> Bound:
        least, low, high, most = np.quantile(values.astype(float), [0, 0.005, 0.995, 1])
        rounding = 1e-4 * max(abs(least), abs(most)) + 1e-5
        low, high = least - min(2 * (low - least), abs(least) or np.inf), most + min(most - high, 0.05 * (most - least))
        return Bound(name, float(low - rounding), float(high + rounding))

    return tuple(bound(name, values) for name, values in traits.items() if values.size)


def covers(boxes: tuple[Box, ...], traits: Traits) -> Bool[Array, ""]:
    """All the bounds are compared at once, which leaves one kernel to compile."""
    boxes = tuple(box for box in boxes if all(bound.trait in traits for bound in box))
    names = sorted({bound.trait for box in boxes for bound in box})
    if not names:
        return jnp.array(bool(boxes))
    limits = [{bound.trait: bound[1:] for bound in box} for box in boxes]
    table = np.array([[box.get(name, (-np.inf, np.inf)) for name in names] for box in limits])
    low, high = np.repeat(table, [jnp.size(traits[name]) for name in names], axis=1).transpose(2, 0, 1)
    values = jnp.concatenate([jnp.ravel(traits[name]).astype(float) for name in names])
    return jnp.any(jnp.all((values >= low) & (values <= high), axis=1))


def complaints(boxes: tuple[Box, ...], traits: dict[str, np.ndarray]) -> list[str]:
    """Why concrete traits lie outside the nearest box."""

    def outside(box: Box) -> list[str]:
        found = []
        for name, low, high in box:
            values = np.ravel(traits.get(name, np.nan))
            strays = values[~((values >= low) & (values <= high))]
            if strays.size and " is not " in name:
                found.append(name)
            elif strays.size:
                span = " to ".join(dict.fromkeys(f"{round(end, 4) + 0.0:.3g}" for end in (low, high)))
                found.append(f"{name} is {strays[0]:.3g}, but the operator was trained on {span}")
        return found

    return min(map(outside, boxes), key=len)
