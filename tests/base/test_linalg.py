import jax
import jax.numpy as jnp
import numpy as np
import pytest

from nfist_jax.base import linalg
from nfist_jax.base.compiling import compiled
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


@pytest.mark.parametrize("dim", [1, 2, 5, 20])
def test_every_size_matches_numpy_whatever_the_units(dim):
    units, factors = np.geomspace(1e-6, 1e4, dim), normals(4, dim, dim).astype(float)
    plain = factors @ factors.mT + dim * np.eye(dim)
    matrices = jnp.asarray(plain * np.outer(units, units))
    (back, log_det), factor = compiled(lambda each: (linalg.definite_inverse(each), linalg.cholesky(each)))(matrices)
    np.testing.assert_allclose(np.asarray(back) * np.outer(units, units), np.linalg.inv(plain), atol=1e-5)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(plain)[1] + 2 * np.log(units).sum(), atol=1e-3)
    np.testing.assert_allclose(np.asarray(factor) / units[:, None], np.linalg.cholesky(plain), atol=1e-4)


def test_lapack_never_sees_a_batch():
    text = jax.jit(jax.vmap(linalg.eigh)).lower(MATRICES).as_text()
    (call,) = (line for line in text.splitlines() if "lapack_" in line)
    assert "tensor<4x3x3xf32>" not in call
