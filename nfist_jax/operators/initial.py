"""Initial weights, drawn on the host. Flax's own initialisers would take longer to compile than a short training."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.operators.layers import ZERO_LAYER_PREFIX


def initial_weights(shapes: Any, key: PRNGKeyArray) -> Any:
    """Return weights of these shapes: LeCun's normal matrices, but zeros in the layers of `zero_dense`."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())

    def draw(path: tuple[Any, ...], leaf: jax.ShapeDtypeStruct) -> np.ndarray:
        layer, name = (entry.key for entry in path[-2:])
        if name == "scale":
            return np.ones(leaf.shape)
        if name == "bias" or layer.startswith(ZERO_LAYER_PREFIX):
            return np.zeros(leaf.shape)
        normals = random.normal(size=leaf.shape)
        return normals / leaf.shape[-2] ** 0.5 if name == "kernel" else normals

    return jax.device_put(jax.tree.map_with_path(draw, shapes))
