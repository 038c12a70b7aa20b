"""A training run's checkpoints. Each is a folder named for its step, and the last two are kept."""

import json
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from nfist_jax.base.files import as_path
from nfist_jax.base.warning import warn
from nfist_jax.descent.step import TrainState
from nfist_jax.storage import folders

# The names of a checkpoint's folder, and of one that an interrupted save left behind.
CHECKPOINT_NAME = re.compile(r"step-\d{9}")
PARTIAL_CHECKPOINT_NAME = re.compile(r"\.step-\d{9}\..*partial")
# The name of the setting that holds the operator's range.
RANGE_SETTING = "the family's range"


class Checkpoints:
    """A run's folder of checkpoints, which resumes only under the `settings` that began it.

    Without a `location`, nothing is stored.
    """

    def __init__(self, location: str | os.PathLike[str] | None, settings: dict[str, Any]) -> None:
        self.folder = None if location is None else as_path(location)
        # They are compared with stored ones, which have been through JSON.
        self.settings = json.loads(json.dumps(settings))
        if self.folder is not None:
            if self.folder.is_file():
                raise ValueError(f"checkpoints must be a folder, but {self.folder} is a file")
            self.folder.mkdir(parents=True, exist_ok=True)

    def _entries(self, pattern: re.Pattern[str]) -> list[Path]:
        if self.folder is None:
            return []
        return sorted(entry for entry in self.folder.iterdir() if pattern.fullmatch(entry.name))

    def restore(self, initial: TrainState) -> TrainState:
        """Return the newest state that can be read whole, or `initial` if there is none yet."""
        entries = self._entries(CHECKPOINT_NAME)
        for entry in reversed(entries):
            try:
                settings, arrays = folders.read(entry, "checkpoint")
            except folders.DamagedError as error:
                if entry == entries[0]:
                    raise ValueError(
                        f"{error}. No earlier checkpoint is left; use a new folder to start again"
                    ) from None
                warn(f"{error}. Resuming from the checkpoint before it")
                continue
            self._require_same_settings(settings)
            expected = folders.named_arrays(initial)
            if _shapes(expected) != _shapes(arrays):
                raise ValueError(
                    f"{entry} holds a network of another shape; resume with its family, or use a new folder"
                )
            return jax.tree.unflatten(jax.tree.structure(initial), [arrays[name] for name in expected])
        return initial

    def _require_same_settings(self, saved: dict[str, Any]) -> None:
        for name, value in self.settings.items():
            if name == RANGE_SETTING and isinstance(saved.get(name), list):
                value = _range_in_saved_traits(value, saved[name])
            if difference := _first_difference(saved.get(name), value):
                old, new = difference
                raise ValueError(
                    f"the checkpoints in {self.folder} differ from this run in {name}: {old!s:.120} then, "
                    f"{new!s:.120} now. Resume with the same settings, or use a new folder"
                )

    def save(self, state: TrainState) -> None:
        """Write a checkpoint, and then remove all the older ones but the last."""
        if self.folder is None or jax.process_index() != 0:
            return
        newest = self.folder / f"step-{int(state.step):09d}"
        # A whole checkpoint of this step stays until the new one replaces it.
        if newest.exists() and folders.manifest_entry(newest, "kind") != "checkpoint":
            folders.remove(newest)
        folders.write(newest, "checkpoint", self.settings, folders.named_arrays(state))
        older = [entry for entry in self._entries(CHECKPOINT_NAME) if entry < newest]
        for entry in older[:-1] + self._entries(PARTIAL_CHECKPOINT_NAME):
            folders.remove(entry)


def saved_settings(location: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    """Return the settings of the run whose checkpoints are in this folder, if there is one."""
    if location is None or not as_path(location).is_dir():
        return None
    for entry in sorted(as_path(location).glob("step-*")):
        if settings := folders.manifest_entry(entry, "checkpoint"):
            return settings
    return None


def _shapes(arrays: folders.Arrays) -> dict[str, tuple[int, ...]]:
    return {name: array.shape for name, array in arrays.items()}


def _range_in_saved_traits(boxes: list[Any], saved_boxes: list[Any]) -> list[Any]:
    """Return the range in the traits that the saved run knew. One that is no longer measured keeps its saved bound."""
    if len(boxes) != len(saved_boxes):
        return boxes
    bounds_by_trait = [{bound[0]: bound for bound in box} for box in boxes]
    return [
        [bounds.get(saved_bound[0], saved_bound) for saved_bound in saved_box]
        for bounds, saved_box in zip(bounds_by_trait, saved_boxes, strict=True)
    ]


def _first_difference(old: Any, new: Any) -> tuple[Any, Any] | None:
    """Return the first innermost lists that differ, or the values themselves, or `None` if they agree.

    Floats may differ by rounding, as they do between devices.
    """
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        difference = next(filter(None, map(_first_difference, old, new)), None)
        if difference is None:
            return None
        return difference if isinstance(difference[0], list) else (old, new)
    is_close = isinstance(old, float) and isinstance(new, float) and np.isclose(old, new, rtol=1e-4, atol=1e-9)
    return None if is_close or old == new else (old, new)
