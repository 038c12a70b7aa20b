"""A non-Gaussian bridge with a known answer: from `N(0, I)`, with a terminal potential of five equal Gaussians."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

GAMMA = 0.5
VARIANCE = 0.3

Control = Callable[[np.ndarray, float], np.ndarray]


class MixtureBridge(NamedTuple):
    centres: np.ndarray

    def responsibilities(self, x: np.ndarray, spread: float) -> np.ndarray:
        return softmax(-np.sum((x[:, None] - self.centres) ** 2, axis=-1) / (2 * spread), axis=1)

    def control(self, x: np.ndarray, t: float) -> np.ndarray:
        spread = VARIANCE + 2 * GAMMA * (1 - t)
        return 2 * GAMMA * (self.responsibilities(x, spread) @ self.centres - x) / spread

    def marginal(self, random: np.random.Generator, count: int, t: float) -> np.ndarray:
        """Exact draws: a start, its end given the start, and a Brownian bridge between them."""
        start, end_noise, path_noise = random.normal(size=(3, count, self.centres.shape[1]))
        chosen = np.sum(
            self.responsibilities(start, VARIANCE + 2 * GAMMA).cumsum(1)[:, :-1] < random.uniform(size=(count, 1)),
            axis=1,
        )
        kept = VARIANCE / (VARIANCE + 2 * GAMMA)
        end = kept * start + (1 - kept) * self.centres[chosen] + np.sqrt(2 * GAMMA * kept) * end_noise
        return (1 - t) * start + t * end + np.sqrt(2 * GAMMA * t * (1 - t)) * path_noise

    def control_error(self, control: Control, random: np.random.Generator) -> float:
        """Relative L2 error over the true marginals, at 16 uniform times."""
        points = [(self.marginal(random, 1000, t), t) for t in (np.arange(16) + 0.5) / 16]
        truth = np.array([self.control(*each) for each in points])
        return float(np.linalg.norm(np.array([control(*each) for each in points]) - truth) / np.linalg.norm(truth))
