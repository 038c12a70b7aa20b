"""The names that docstrings' examples may use without making them."""

import functools

import pytest


@functools.cache
def _names():
    import jax
    import jax.numpy as jnp
    import numpy as np

    import nfist_jax as nf

    start, end = nf.Gaussian(0.0, std=1.0), nf.Gaussian(3.0, std=2.0)
    doubling = nf.Snapshots([start, end], [0, 1], 0.1, masses=[1, 2], growth_length=5.0)
    solutions = {"solution": nf.solve(nf.Bridge(start, end, 0.5)), "doubling": nf.solve(doubling)}
    halving = [nf.Gaussian(mean, std=1.0) for mean in (4.0, 2.0, 1.0)]
    solutions["learnt"] = nf.fit(nf.Snapshots(halving, [0, 1, 2], drift=lambda x, t, _, rate: -rate * x, params=0.1))
    return {"jax": jax, "jnp": jnp, "np": np, "nf": nf, "key": jax.random.key(0)} | solutions


@pytest.fixture(autouse=True)
def _examples(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(_names() | {"folder": request.getfixturevalue("tmp_path")})
