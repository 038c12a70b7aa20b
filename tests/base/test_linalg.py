import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nfist_jax.base import linalg
from tests.tasks import normals

MATRICES = normals(4, 3, 3) @ normals(4, 3, 3).mT + np.eye(3, dtype=np.float32)


@pytest.mark.parametrize(
    ("ours", "jaxs"),
    [
        (linalg.inverse, jnp.linalg.inv),
        (linalg.cholesky, jnp.linalg.cholesky),
        (linalg.log_det, lambda m: jnp.linalg.slogdet(m)[1]),
    ],
)
def test_values_and_gradients_match_jax(ours, jaxs):
    def both(function):
        return jax.jit(jax.vmap(jax.value_and_grad(lambda m: jnp.sin(function(m)).sum())))(MATRICES)

    for found, expected in zip(both(ours), both(jaxs), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_lapack_never_sees_a_batch():
    text = jax.jit(jax.vmap(linalg.eigh)).lower(MATRICES).as_text()
    (call,) = (line for line in text.splitlines() if "lapack_" in line)
    assert "tensor<4x3x3xf32>" not in call
