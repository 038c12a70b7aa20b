import jax
import pytest

from nfist_jax.base import limits


def test_the_limit_is_the_containers_and_counts_eight_bytes_under_x64(tmp_path, monkeypatch):
    (tmp_path / "limit").write_text("6000\n")
    monkeypatch.setattr(limits, "CONTAINER_LIMITS", (tmp_path / "absent", tmp_path / "limit"))
    monkeypatch.setattr(limits, "memory_limit", limits.memory_limit.__wrapped__)
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    limits.require_memory(1000, "work")
    with jax.enable_x64(True), pytest.raises(ValueError, match="beyond the memory limit"):
        limits.require_memory(1000, "work")
