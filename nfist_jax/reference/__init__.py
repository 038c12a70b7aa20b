"""Exact and numerical solutions in float64, and the paper's error metrics. Nothing is trained on them."""

from nfist_jax.reference.choice import trajectories
from nfist_jax.reference.grid import GridOptimum, grid_optimum
from nfist_jax.reference.metrics import Errors, Trajectories, errors

__all__ = ["Errors", "GridOptimum", "Trajectories", "errors", "grid_optimum", "trajectories"]
