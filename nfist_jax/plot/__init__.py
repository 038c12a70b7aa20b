"""Pictures of solutions. Each function returns a Matplotlib figure, and none touches `pyplot` or its settings."""

from nfist_jax.plot.animation import animate
from nfist_jax.plot.figures import gallery, overview, save, score_slices, strips
from nfist_jax.plot.groups import alluvial

__all__ = ["alluvial", "animate", "gallery", "overview", "save", "score_slices", "strips"]
