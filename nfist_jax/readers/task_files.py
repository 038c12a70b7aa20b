"""Task and family files. Their keys are the constructors' arguments, so a new problem needs nothing here."""

import difflib
import importlib
import inspect
import math
import os
import pkgutil
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax import problems
from nfist_jax.base.files import as_path
from nfist_jax.measures import Cloud, Gaussian, Mixture
from nfist_jax.measures.columns import normalised_name
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Task, TranslationInvariant
from nfist_jax.readers.arrays import SNAPSHOT_COLUMN
from nfist_jax.readers.documents import read_document
from nfist_jax.readers.long_tables import MOST_SNAPSHOTS, snapshots_from_points
from nfist_jax.readers.maps import read_map
from nfist_jax.readers.points import SelectedPoints
from nfist_jax.readers.selection import Selection
from nfist_jax.readers.tables import read_points
from nfist_jax.readers.task_trees import ConstructorCall, NumberRange, build_node, errors_located_at

TABLE_KEYS = ["points", "columns", "weights", "where", "sheet"]
SNAPSHOT_KEYS = ["gamma", "masses", "growth_length"]
# The arguments that belong to a function, which no file can give.
FUNCTION_KEYS = ("drift", "params")
RANGE_KEYS = ("uniform", "log_uniform")
GAMMA_CONVERSIONS = {
    "sigma": "give gamma = sigma^2 / 2 instead",
    "epsilon": "for entropic OT's epsilon, give gamma = epsilon / 2 instead (at horizon 1)",
}


def known_problems() -> dict[str, type[Task]]:
    """Return every problem that is made of numbers alone, by name. `Problem` holds functions, which no file may."""
    for module in pkgutil.iter_modules(problems.__path__):
        importlib.import_module(f"{problems.__name__}.{module.name}")
    classes = [*Task.__subclasses__(), *TranslationInvariant.__subclasses__()]
    return {cls.name: cls for cls in classes if getattr(cls, "name", "problem") != "problem"}


class TaskFile:
    """A parsed task or family file.

    Attributes:
        sources: The files that were read.
        labels: The names of the first cloud's columns.
        columns: The columns that each table gave.
        long_table: The points and times of the table of snapshots, if there is one.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.path = as_path(location)
        self.sources = [self.path]
        self.labels: list[str] = []
        self.columns: dict[str, list[str]] = {}
        self.long_table: SelectedPoints | None = None
        self._labels_were_listed = False
        self._ranges: list[NumberRange] = []
        document = read_document(self.path)
        classes = known_problems()
        with errors_located_at(str(self.path)):
            name = document.get("problem")
            if name is None:
                # A misspelt key gets its own message.
                _require_keys(difflib.get_close_matches("problem", document), ["problem"])
            if not isinstance(name, str) or name not in classes:
                shown = "missing" if name is None else repr(name)
                raise ValueError(f"problem must be one of {', '.join(classes)}, but is {shown:.60}")
            table = {key: document[key] for key in document if key != "problem"}
            if classes[name] is Snapshots:
                self._call = self._parse_snapshots(table)
            else:
                self._call = self._parse_call("", classes[name], table)

    def task(self) -> Task:
        """Return the file's one task, and refuse a family."""
        if self._ranges:
            raise ValueError(f"{self.path}: {self._ranges[0].where} is a range, so this is a family; use nfist train")
        return self.sample(None)

    def sample(self, key: PRNGKeyArray | None) -> Task:
        """Draw a task from the family. A file without ranges needs no key."""
        quantiles = None if key is None else jax.random.uniform(key, (len(self._ranges),))
        with errors_located_at(str(self.path)):
            return build_node(self._call, quantiles)

    def _parse_call(self, where: str, constructor: Callable[..., Any], table: dict[str, Any]) -> ConstructorCall:
        signature = inspect.signature(constructor)
        parameters = {name: value for name, value in signature.parameters.items() if name not in FUNCTION_KEYS}
        with errors_located_at(where):
            _require_keys(table, parameters)
            for name, parameter in parameters.items():
                if parameter.default is parameter.empty and table.get(name) is None:
                    raise ValueError(f"the key {name!r} is missing")
        given = {name: table[name] for name in parameters if table.get(name) is not None}
        arguments = {name: self._parse(f"{where}.{name}".lstrip("."), value) for name, value in given.items()}
        return ConstructorCall(where, constructor, arguments)

    def _parse(self, where: str, value: Any) -> Any:
        """Parse any value. A table's keys say what it is even if misspelt, so that an error can name the right key."""
        if where == "times" and isinstance(value, list) and not any(isinstance(each, dict | list) for each in value):
            return value
        if where == "masses" and not isinstance(value, list):
            return value
        if where == "measures" and isinstance(value, str | dict):
            return self._parse_stack({"points": value} if isinstance(value, str) else value)
        if isinstance(value, list):
            return [self._parse(f"{where}[{index}]", entry) for index, entry in enumerate(value)]
        if not isinstance(value, dict):
            return _as_number(where, value)
        if any(difflib.get_close_matches(key, RANGE_KEYS) for key in value):
            return self._parse_range(where, value)
        if any(difflib.get_close_matches(key, ["map", "polygon"], cutoff=0.8) for key in value):
            return self._parse_solid(where, value)
        if any(difflib.get_close_matches(key, ["points", "columns"], cutoff=0.75) for key in value):
            return self._parse_cloud(where, value)
        return self._parse_call(where, Mixture if "weights" in value else Gaussian, value)

    def _parse_range(self, where: str, table: dict[str, Any]) -> NumberRange:
        with errors_located_at(where):
            _require_keys(table, RANGE_KEYS)
            kind, ends = next(iter(table.items()))
            if len(table) > 1 or not isinstance(ends, list) or len(ends) != 2:
                raise ValueError(f"a range has one key, uniform or log_uniform, with [low, high], but is {table!r:.60}")
            low, high = (_as_number(kind, end) for end in ends)
            is_log = kind == "log_uniform"
            lower_limit = 0 if is_log else -math.inf
            if not lower_limit < low <= high < math.inf:
                raise ValueError(f"{kind} needs finite ends with low <= high, above 0 for log_uniform, but has {ends}")
        self._ranges.append(NumberRange(where, is_log, low, high, len(self._ranges)))
        return self._ranges[-1]

    def _resolve_path(self, name: Any, key: str) -> Path:
        """Return the path of the file that `key` names, relative to the task file's folder."""
        if not isinstance(name, str):
            raise ValueError(f"{key} must be a file's name, but is {name!r:.60}")
        return as_path(self.path.parent / Path(name.replace("\\", "/")).expanduser())

    def _parse_solid(self, where: str, table: dict[str, Any]) -> ConstructorCall:
        with errors_located_at(where):
            _require_keys(table, ["polygon"] if "polygon" in table else ["map", "cell", "origin", "yaw", "polygon"])
            if "polygon" in table:
                return ConstructorCall(where, Polygon, {"vertices": self._parse("polygon", table["polygon"])})
            from_file, files = read_map(self._resolve_path(table["map"], "map"))
            if repeated := from_file.keys() & table.keys():
                raise ValueError(f"{files[0].name} gives its own {repeated.pop()}; omit it here")
            given = {name: self._parse(name, value) for name, value in table.items() if name != "map"}
        self.sources += files
        return ConstructorCall(f"{where} ({files[0].name})", Occupancy, from_file | given)

    def _read_table(self, where: str, table: dict[str, Any]) -> tuple[SelectedPoints, str]:
        """Read a table's points, and note its source and columns. Return the points and the file's name."""
        path = self._resolve_path(table.get("points"), "points")
        selected = read_points(path, *map(table.get, Selection._fields))
        self.sources.append(path)
        self.columns[where or "points"] = selected.names or [f"{selected.points.shape[1]} without names"]
        is_listed = isinstance(table.get("columns"), list)
        has_other_names = sorted(map(normalised_name, selected.names)) != sorted(map(normalised_name, self.labels))
        if not self.labels:
            self.labels, self._labels_were_listed = selected.names, is_listed
        elif is_listed and self._labels_were_listed and has_other_names:
            # Two lists of unlike columns are paired on purpose.
            selected = selected._replace(names=[])
        return selected, path.name

    def _parse_cloud(self, where: str, table: dict[str, Any]) -> ConstructorCall:
        with errors_located_at(where):
            _require_keys(table, TABLE_KEYS)
            if not isinstance(table.get("points"), str):
                return self._parse_call(where, Cloud, table)
            selected, name = self._read_table(where, table)
        return ConstructorCall(f"{where} ({name})", Cloud, {"points": selected, "weights": selected.weights})

    def _parse_snapshots(self, table: dict[str, Any]) -> ConstructorCall:
        if not {"measures", "times"} & table.keys():
            return self._parse_long_table(table)
        if "points" in table and "measures" not in table:
            if "time" in table or isinstance(table["times"], str):
                raise ValueError("with points, give either time, which names their column of times, or a list of times")
            stack = {key: table[key] for key in TABLE_KEYS if key in table}
            table = {key: table[key] for key in table if key not in stack} | {"measures": stack}
        return self._parse_call("", Snapshots, table)

    def _parse_stack(self, table: dict[str, Any]) -> list[ConstructorCall]:
        """Parse one array of shape (times, points, d) into a cloud for each time."""
        _require_keys(table, TABLE_KEYS)
        if self._resolve_path(table.get("points"), "points").suffix.lower() not in (".npy", ".npz"):
            raise ValueError(
                "only a .npy or .npz array of shape (times, points, d) holds a snapshot for each of times; for a "
                "table, give points and time, which names its column of times"
            )
        selected, name = self._read_table("", table | {"time": SNAPSHOT_COLUMN})
        snapshots = np.unique(np.asarray(selected.times))
        if len(snapshots) > MOST_SNAPSHOTS:
            raise ValueError(f"{name} holds {len(snapshots):,} snapshots, beyond the limit of {MOST_SNAPSHOTS}")
        clouds = {f"{name}[{snapshot:g}]": selected.at(snapshot) for snapshot in snapshots}
        return [
            ConstructorCall(where, Cloud, {"points": cloud, "weights": cloud.weights})
            for where, cloud in clouds.items()
        ]

    def _parse_long_table(self, table: dict[str, Any]) -> ConstructorCall:
        """Parse one table whose `time` column says which snapshot each row belongs to."""
        _require_keys(table, [*TABLE_KEYS, "time", *SNAPSHOT_KEYS])
        if missing := {"points", "time"} - table.keys():
            raise ValueError(f"the key {missing.pop()!r} is missing; give points and time, or else measures and times")
        self.long_table, name = self._read_table("", table)
        settings = {key: self._parse(key, table[key]) for key in SNAPSHOT_KEYS if table.get(key) is not None}
        return ConstructorCall(name, snapshots_from_points, {"selected": self.long_table} | settings)


def read_task(path: str | os.PathLike[str]) -> Task:
    r"""Read a task file, with its tables and maps.

    Args:
        path: A TOML or JSON file, whose keys are a problem's arguments.

    Returns:
        The task.

    Examples:
        >>> _ = (folder / "banks.toml").write_text('problem = "systemic-risk"\ninitial = { mean = 0, std = 1 }')
        >>> float(nf.read_task(folder / "banks.toml").sigma)
        0.5
    """
    return TaskFile(path).task()


def _require_keys(given: Collection[str], valid: Collection[str]) -> None:
    for name in given:
        if name in GAMMA_CONVERSIONS and name not in valid and "gamma" in valid:
            raise ValueError(f"unknown key {name!r}; {GAMMA_CONVERSIONS[name]}")
        if name == "gamma" and name not in valid and "sigma" in valid:
            raise ValueError("unknown key 'gamma'; give sigma = sqrt(2 gamma) instead")
        if name not in valid:
            nearest = difflib.get_close_matches(name[:60].lower(), valid, n=1, cutoff=0)[0]
            raise ValueError(
                f"unknown key {name!r:.60}; did you mean {nearest!r}? The keys here are {', '.join(valid)}"
            )


def _as_number(where: str, value: Any) -> float:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    overflows = isinstance(value, int) and abs(value) > 1e38
    if not is_number or overflows:
        raise ValueError(f"{where} must be a number, without quotes, or a measure, but is {value!r:.60}")
    return float(value)
