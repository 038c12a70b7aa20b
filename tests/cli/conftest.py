import pytest

from nfist_jax.cli import solving


@pytest.fixture
def unsolved(monkeypatch):
    """For refusals that must come before the solve."""
    monkeypatch.setattr(solving, "solve", lambda *_, **__: pytest.fail("the solve began"))
