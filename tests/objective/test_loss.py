from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import nfist_jax as nf
from nfist_jax.base.compiling import compiled
from nfist_jax.objective.loss import kl_divergences
from tests.tasks import KEY


class Stretch(NamedTuple):
    shift: jax.Array
    scale: jax.Array

    def forward(self, x, t):
        return self.shift + self.scale * x, jnp.full(len(x), jnp.log(self.scale))

    def inverse(self, y, t):
        return (y - self.shift) / self.scale, jnp.full(len(y), -jnp.log(self.scale))


def test_both_divergences_and_their_gradients_match_the_gaussian_closed_forms():
    task, flow = (
        nf.Bridge(nf.Gaussian(0.0, std=1.0), nf.Gaussian(1.0, std=0.7), 0.3),
        Stretch(jnp.array(0.2), jnp.array(1.3)),
    )

    def kl(mean, std, other_mean, other_std):
        return jnp.log(other_std / std) + (std**2 + (mean - other_mean) ** 2) / (2 * other_std**2) - 0.5

    def exact(flow):
        return jnp.array([kl(*flow, 1.0, 0.7), kl(1.0, 0.7, *flow)])

    @compiled
    def drawn(flow):
        return jnp.array(kl_divergences(task, flow, KEY, 2**15))

    np.testing.assert_allclose(drawn(flow), exact(flow), atol=5e-3)
    np.testing.assert_allclose(jax.jacobian(drawn)(flow), jax.jacobian(exact)(flow), atol=2e-2)
