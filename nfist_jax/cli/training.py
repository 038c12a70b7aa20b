"""`nfist train`: from a family file to a saved operator."""

import contextlib
from pathlib import Path

from nfist_jax.base.destinations import require_creatable
from nfist_jax.base.files import as_path
from nfist_jax.cli.seeds import key_from_seed
from nfist_jax.readers.task_files import TaskFile
from nfist_jax.storage.checkpoints import CHECKPOINT_NAME
from nfist_jax.storage.folders import remove, require_writable
from nfist_jax.storage.saving import save
from nfist_jax.training.trainer import train


def run(family: Path, out: Path, steps: int, architecture: str, seed: int) -> str:
    """Train and save the operator, delete its checkpoints, and return a line to print."""
    family_file, out = TaskFile(family), as_path(out)
    require_creatable(out, "--out")
    require_writable(out, "operator")
    checkpoints = out.with_name(f"{out.name}.checkpoints")
    checkpoint_every = 20 if architecture == "paper" else 500
    operator = train(
        family_file.sample,
        key=key_from_seed(seed),
        steps=steps,
        architecture=architecture,
        checkpoints=checkpoints,
        checkpoint_every=checkpoint_every,
        progress=True,
    )
    save(operator, out)
    for entry in checkpoints.glob("step-*"):
        if CHECKPOINT_NAME.fullmatch(entry.name):
            remove(entry)
    with contextlib.suppress(OSError):
        checkpoints.rmdir()
    return f"saved {operator} to {out}"
