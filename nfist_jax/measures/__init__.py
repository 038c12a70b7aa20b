"""Probability measures: what a population starts from, and what it is sent to."""

from nfist_jax.measures.base import Measure
from nfist_jax.measures.cloud import Cloud
from nfist_jax.measures.gaussian import Gaussian
from nfist_jax.measures.mixture import Mixture

__all__ = ["Cloud", "Gaussian", "Measure", "Mixture"]
