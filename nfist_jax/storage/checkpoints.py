"""A training run's checkpoints: one folder a step, of which the last two are kept."""

import json
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nfist_jax.base.files import as_path
from nfist_jax.descent.step import TrainState
from nfist_jax.storage import folders

STEP = re.compile(r"step-\d{9}")
RANGE = "the family's range"
LEFTOVER = re.compile(r"\.step-\d{9}\..*partial")


class Checkpoints:
    """Without a `location`, nothing is stored. A run resumes only under the `settings` that began it."""

    def __init__(self, location: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        self.folder = None if location is None else as_path(location)
        self.settings = json.loads(json.dumps(settings))
        if self.folder is not None:
            if self.folder.is_file():
                raise ValueError(f"checkpoints must be a folder, but {self.folder} is a file")
            self.folder.mkdir(parents=True, exist_ok=True)

    def _entries(self, pattern: re.Pattern[str]) -> list[Path]:
        return sorted(entry for entry in self.folder.iterdir() if pattern.fullmatch(entry.name)) if self.folder else []

    def restore(self, fresh: TrainState) -> TrainState:
        """The newest state that can be read whole, or `fresh` if there is none yet."""
        saved = self._entries(STEP)
        for entry in reversed(saved):
            try:
                settings, arrays = folders.read(entry, "checkpoint")
            except folders.DamagedError as error:
                if entry == saved[0]:
                    raise ValueError(
                        f"{error}. No earlier checkpoint is left; use a new folder to start again"
                    ) from None
                warnings.warn(f"{error}. Resuming from the checkpoint before it", stacklevel=4)
                continue
            self._require_same(settings)
            blank = folders.flattened(fresh)
            if {name: each.shape for name, each in blank.items()} != {
                name: each.shape for name, each in arrays.items()
            }:
                raise ValueError(
                    f"{entry} holds a network of another shape; resume with its family, or use a new folder"
                )
            return jax.tree.unflatten(jax.tree.structure(fresh), [arrays[name] for name in blank])
        return fresh

    def _require_same(self, saved: dict[str, Any]) -> None:
        for name, value in self.settings.items():
            if name == RANGE and isinstance(saved.get(name), list):
                value = _as_once_recorded(value, saved[name])
            if difference := _difference(saved.get(name), value):
                raise ValueError(
                    f"the checkpoints in {self.folder} differ from this run in {name}: {difference[0]!s:.120} then, "
                    f"{difference[1]!s:.120} now. Resume with the same settings, or use a new folder"
                )

    def save(self, state: TrainState) -> None:
        if self.folder is None or jax.process_index() != 0:
            return
        newest = self.folder / f"step-{int(state.step):09d}"
        # A whole checkpoint of this step stays until the new one replaces it.
        if newest.exists() and folders.kind_at(newest) != "checkpoint":
            folders.remove(newest)
        folders.write(newest, "checkpoint", self.settings, folders.flattened(state))
        older = [entry for entry in self._entries(STEP) if entry < newest]
        for entry in older[:-1] + self._entries(LEFTOVER):
            folders.remove(entry)


def began_with(location: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    """The settings of the run whose checkpoints are there, if there is one."""
    folder = None if location is None else as_path(location)
    entries = sorted(folder.glob("step-*")) if folder and folder.is_dir() else []
    return next(filter(None, (folders.listed(entry, "checkpoint") for entry in entries)), None)


def _as_once_recorded(boxes: list[Any], saved: list[Any]) -> list[Any]:
    """The range, in the traits that the saved run knew. One that is no longer measured cannot differ."""
    if len(boxes) != len(saved):
        return boxes
    known = [{bound[0]: bound for bound in box} for box in boxes]
    return [[now.get(bound[0], bound) for bound in box] for now, box in zip(known, saved, strict=True)]


def _difference(old: Any, new: Any) -> tuple[Any, Any] | None:
    """The first rows that differ. Floats may differ by rounding, as they do between devices."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = next(filter(None, map(_difference, old, new)), None)
        return found and (found if isinstance(found[0], list) else (old, new))
    close = isinstance(old, float) and isinstance(new, float) and np.isclose(old, new, rtol=1e-4, atol=1e-9)
    return None if close or old == new else (old, new)
