import os
from pathlib import Path

import hypothesis
import pytest

# Most of the suite's time is compilation, which its workers and child processes can share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")
os.environ["NFIST_CACHE"] = str(Path(__file__).parents[1] / ".jax_cache" / "store")
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["NFIST_SEED"] = "2026"
os.environ["PYTHONPATH"] = str(Path(__file__).parents[1])

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(hypothesis.HealthCheck)
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture
def nfist(capsys, tmp_path, monkeypatch):
    """Runs the command line in an empty folder, and gives its status, output and errors."""
    from nfist_jax.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run
