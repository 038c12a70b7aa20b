"""Rebuild a shipped operator from scratch: `python -m experiments.recipes control --checkpoints FOLDER`."""

import importlib
import time
from pathlib import Path
from typing import Literal

import cyclopts

import nfist_jax as nf
from nfist_jax.shipped import ship


def rebuild(
    name: Literal["control", "bridge", "systemic-risk", "planning"], *, checkpoints: Path, out: Path | None = None
) -> None:
    """Train an operator by its recipe.

    Args:
        name: The operator.
        checkpoints: A folder outside the repository. An interrupted run resumes from it.
        out: Where to save the operator. By default it replaces the shipped one.
    """
    began = time.perf_counter()
    operator = importlib.import_module(f"experiments.recipes.{name.replace('-', '_')}").build(checkpoints / name)
    if out is None:
        ship(operator, name)
    else:
        nf.save(operator, out)
    print(f"{operator} trained in {(time.perf_counter() - began) / 60:.1f} minutes")


cyclopts.run(rebuild)
