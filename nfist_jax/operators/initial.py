"""First weights, drawn on the host. Flax's own initialisers would take longer to compile than a short training."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.operators.layers import SILENT


def initial_weights(shapes: Any, key: PRNGKeyArray) -> Any:
    """LeCun's normal kernels, but zero in the silent layers."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())

    def draw(path: tuple[Any, ...], leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        layer, name = (entry.key for entry in path[-2:])
        if name in ("bias", "scale") or layer.startswith(SILENT):
            return np.full(leaf.shape, name == "scale", float)
        return random.normal(size=leaf.shape) / (leaf.shape[-2] ** 0.5 if name == "kernel" else 1)

    return jax.device_put(jax.tree.map_with_path(draw, shapes))
