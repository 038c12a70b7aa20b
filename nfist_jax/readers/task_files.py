"""Task and family files. Their keys are the constructors' arguments, so a new problem needs nothing here."""

import contextlib
import dataclasses
import difflib
import importlib
import inspect
import math
import os
import pkgutil
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from nfist_jax import problems
from nfist_jax.base.files import as_path
from nfist_jax.measures import Cloud, Gaussian, Mixture
from nfist_jax.measures.columns import normalised_name
from nfist_jax.obstacles.occupancy import Occupancy
from nfist_jax.obstacles.polygon import Polygon
from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.problems.task import Portable, Task
from nfist_jax.readers.arrays import SNAPSHOT
from nfist_jax.readers.documents import read_document
from nfist_jax.readers.long_tables import MOST_SNAPSHOTS, from_points
from nfist_jax.readers.maps import read_map
from nfist_jax.readers.selection import Points, Selection
from nfist_jax.readers.tables import read_points

TABLE_KEYS = ["points", "columns", "weights", "where", "sheet"]
SNAPSHOT_KEYS = ["gamma", "masses", "growth_length"]
# The arguments that belong to a function, which no file can give.
CODE = ("drift", "params")
RANGES = ("uniform", "log_uniform")
CONVERSIONS = {
    "sigma": "give gamma = sigma^2 / 2 instead",
    "epsilon": "for entropic OT's epsilon, give gamma = epsilon / 2 instead (at horizon 1)",
}


def as_seed(seed: int) -> PRNGKeyArray:
    if not 0 <= seed < 2**31:
        raise ValueError(f"--seed must be from 0 to {2**31 - 1}, but is {seed}")
    return jax.random.key(seed)


def known_problems() -> dict[str, type[Task]]:
    """Every problem that is made of numbers alone. `Problem` holds functions, which no file may."""
    for module in pkgutil.iter_modules(problems.__path__):
        importlib.import_module(f"{problems.__name__}.{module.name}")
    kinds = [*Task.__subclasses__(), *Portable.__subclasses__()]
    return {kind.name: kind for kind in kinds if getattr(kind, "name", "problem") != "problem"}


@dataclasses.dataclass
class Range:
    where: str
    is_log: bool
    low: float
    high: float
    index: int

    def at(self, levels: Array) -> Array:
        level = levels[self.index]
        value = self.low * (self.high / self.low) ** level if self.is_log else self.low + (self.high - self.low) * level
        return jnp.clip(value, self.low, self.high)


@dataclasses.dataclass
class Call:
    """A constructor and its arguments, which may hold ranges."""

    where: str
    constructor: Callable[..., Any]
    arguments: dict[str, Any]


class TaskFile:
    """A parsed file. `sources` are the files that it read, and `labels` the names of the first cloud's columns.

    `columns` says which columns each table gave, and `long_table` is what a table of snapshots gave.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.path = as_path(location)
        self.sources, self.labels = [self.path], list[str]()
        self.columns: dict[str, list[str]] = {}
        self.long_table: Points | None = None
        self._are_chosen = False
        self._ranges: list[Range] = []
        document, kinds = read_document(self.path), known_problems()
        with _located(str(self.path)):
            name = document.get("problem")
            if name is None:
                _require_keys(difflib.get_close_matches("problem", document), ["problem"])
            if not isinstance(name, str) or name not in kinds:
                raise ValueError(
                    f"problem must be one of {', '.join(kinds)}, but is {'missing' if name is None else repr(name):.60}"
                )
            table = {key: document[key] for key in document if key != "problem"}
            self._call = (
                self._parse_snapshots(table) if kinds[name] is Snapshots else self._parse_call("", kinds[name], table)
            )

    def task(self) -> Task:
        if self._ranges:
            raise ValueError(f"{self.path}: {self._ranges[0].where} is a range, so this is a family; use nfist train")
        return self.sample(None)

    def sample(self, key: PRNGKeyArray | None) -> Task:
        levels = None if key is None else jax.random.uniform(key, (len(self._ranges),))
        with _located(str(self.path)):
            return _build(self._call, levels)

    def _parse_call(self, where: str, constructor: Callable[..., Any], table: dict[str, Any]) -> Call:
        parameters = {
            name: each for name, each in inspect.signature(constructor).parameters.items() if name not in CODE
        }
        with _located(where):
            _require_keys(table, parameters)
            for name, parameter in parameters.items():
                if parameter.default is parameter.empty and table.get(name) is None:
                    raise ValueError(f"the key {name!r} is missing")
        given = {name: table[name] for name in parameters if table.get(name) is not None}
        return Call(
            where, constructor, {name: self._parse(f"{where}.{name}".lstrip("."), given[name]) for name in given}
        )

    def _parse(self, where: str, value: Any) -> Any:
        if where == "times" and isinstance(value, list) and not any(isinstance(each, dict | list) for each in value):
            return value
        if where == "masses" and not isinstance(value, list):
            return value
        if where == "measures" and isinstance(value, str | dict):
            return self._parse_stack({"points": value} if isinstance(value, str) else value)
        if isinstance(value, list):
            return [self._parse(f"{where}[{index}]", entry) for index, entry in enumerate(value)]
        if not isinstance(value, dict):
            return _number(where, value)
        if any(difflib.get_close_matches(key, RANGES) for key in value):
            return self._parse_range(where, value)
        if any(difflib.get_close_matches(key, ["map", "polygon"], cutoff=0.8) for key in value):
            return self._parse_solid(where, value)
        if any(difflib.get_close_matches(key, ["points", "columns"], cutoff=0.75) for key in value):
            return self._parse_cloud(where, value)
        return self._parse_call(where, Mixture if "weights" in value else Gaussian, value)

    def _parse_range(self, where: str, table: dict[str, Any]) -> Range:
        with _located(where):
            _require_keys(table, RANGES)
            kind, ends = next(iter(table.items()))
            if len(table) > 1 or not isinstance(ends, list) or len(ends) != 2:
                raise ValueError(f"a range has one key, uniform or log_uniform, with [low, high], but is {table!r:.60}")
            low, high = (_number(kind, end) for end in ends)
            if not (0 if kind == "log_uniform" else -math.inf) < low <= high < math.inf:
                raise ValueError(f"{kind} needs finite ends with low <= high, above 0 for log_uniform, but has {ends}")
        self._ranges.append(Range(where, kind == "log_uniform", low, high, len(self._ranges)))
        return self._ranges[-1]

    def _beside(self, name: Any, key: str) -> Path:
        if not isinstance(name, str):
            raise ValueError(f"{key} must be a file's name, but is {name!r:.60}")
        return as_path(self.path.parent / Path(name.replace("\\", "/")).expanduser())

    def _parse_solid(self, where: str, table: dict[str, Any]) -> Call:
        with _located(where):
            _require_keys(table, ["polygon"] if "polygon" in table else ["map", "cell", "origin", "yaw", "polygon"])
            if "polygon" in table:
                return Call(where, Polygon, {"vertices": self._parse("polygon", table["polygon"])})
            settled, files = read_map(self._beside(table["map"], "map"))
            for name in settled.keys() & table.keys():
                raise ValueError(f"{files[0].name} gives its own {name}; omit it here")
            given = {name: self._parse(name, value) for name, value in table.items() if name != "map"}
        self.sources += files
        return Call(f"{where} ({files[0].name})", Occupancy, settled | given)

    def _read_table(self, where: str, table: dict[str, Any]) -> tuple[Points, str]:
        path = self._beside(table.get("points"), "points")
        found = read_points(path, *map(table.get, Selection._fields))
        self.sources.append(path)
        self.columns[where or "points"] = found.names or [f"{found.points.shape[1]} without names"]
        is_chosen = isinstance(table.get("columns"), list)
        if not self.labels:
            self.labels, self._are_chosen = found.names, is_chosen
        elif (
            is_chosen
            and self._are_chosen
            and sorted(map(normalised_name, found.names)) != sorted(map(normalised_name, self.labels))
        ):
            # Two lists of unlike columns are paired on purpose.
            found = found._replace(names=[])
        return found, path.name

    def _parse_cloud(self, where: str, table: dict[str, Any]) -> Call:
        with _located(where):
            _require_keys(table, TABLE_KEYS)
            if not isinstance(table.get("points"), str):
                return self._parse_call(where, Cloud, table)
            found, name = self._read_table(where, table)
        return Call(f"{where} ({name})", Cloud, {"points": found, "weights": found.weights})

    def _parse_snapshots(self, table: dict[str, Any]) -> Call:
        if not {"measures", "times"} & table.keys():
            return self._parse_long_table(table)
        if "points" in table and "measures" not in table:
            if "time" in table or isinstance(table["times"], str):
                raise ValueError("with points, give either time, which names their column of times, or a list of times")
            stack = {key: table[key] for key in TABLE_KEYS if key in table}
            table = {key: table[key] for key in table if key not in stack} | {"measures": stack}
        return self._parse_call("", Snapshots, table)

    def _parse_stack(self, table: dict[str, Any]) -> list[Call]:
        """One array of shape (times, points, d), as a cloud for each time."""
        _require_keys(table, TABLE_KEYS)
        if self._beside(table.get("points"), "points").suffix.lower() not in (".npy", ".npz"):
            raise ValueError(
                "only a .npy or .npz array of shape (times, points, d) holds a snapshot for each of times; for a "
                "table, give points and time, which names its column of times"
            )
        found, name = self._read_table("", table | {"time": SNAPSHOT})
        snapshots = np.unique(np.asarray(found.times))
        if len(snapshots) > MOST_SNAPSHOTS:
            raise ValueError(f"{name} holds {len(snapshots):,} snapshots, beyond the limit of {MOST_SNAPSHOTS}")
        parts = {f"{name}[{snapshot:g}]": found.at(snapshot) for snapshot in snapshots}
        return [Call(where, Cloud, {"points": part, "weights": part.weights}) for where, part in parts.items()]

    def _parse_long_table(self, table: dict[str, Any]) -> Call:
        """One table whose `time` column says which snapshot each row belongs to."""
        _require_keys(table, [*TABLE_KEYS, "time", *SNAPSHOT_KEYS])
        for key in {"points", "time"} - table.keys():
            raise ValueError(f"the key {key!r} is missing; give points and time, or else measures and times")
        self.long_table, name = self._read_table("", table)
        settings = {key: self._parse(key, table[key]) for key in SNAPSHOT_KEYS if table.get(key) is not None}
        return Call(name, from_points, {"found": self.long_table} | settings)


def read_task(path: str | os.PathLike[str]) -> Task:
    r"""Read a task file, with its tables and maps.

    Args:
        path: A TOML or JSON file, whose keys are a problem's arguments.

    Returns:
        The task.

    Example:
        >>> _ = (folder / "banks.toml").write_text('problem = "systemic-risk"\ninitial = { mean = 0, std = 1 }')
        >>> float(nf.read_task(folder / "banks.toml").sigma)
        0.5
    """
    return TaskFile(path).task()


@contextlib.contextmanager
def _located(where: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, OSError, RuntimeError) as error:
        raise ValueError(f"{where}: {error}".removeprefix(": ")) from None


def _require_keys(given: Collection[str], valid: Collection[str]) -> None:
    for name in given:
        if name in CONVERSIONS and name not in valid and "gamma" in valid:
            raise ValueError(f"unknown key {name!r}; {CONVERSIONS[name]}")
        if name == "gamma" and name not in valid and "sigma" in valid:
            raise ValueError("unknown key 'gamma'; give sigma = sqrt(2 gamma) instead")
        if name not in valid:
            nearest = difflib.get_close_matches(name[:60].lower(), valid, n=1, cutoff=0)[0]
            raise ValueError(
                f"unknown key {name!r:.60}; did you mean {nearest!r}? The keys here are {', '.join(valid)}"
            )


def _number(where: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or isinstance(value, int) and abs(value) > 1e38:
        raise ValueError(f"{where} must be a number, without quotes, or a measure, but is {value!r:.60}")
    return float(value)


def _build(node: Any, levels: Any) -> Any:
    if isinstance(node, list):
        return [_build(entry, levels) for entry in node]
    if isinstance(node, Range):
        return node.at(levels)
    if not isinstance(node, Call):
        return node
    arguments = {name: _build(value, levels) for name, value in node.arguments.items()}
    with _located(node.where):
        return node.constructor(**arguments)
