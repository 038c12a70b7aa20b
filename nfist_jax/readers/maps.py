"""Maps from files: ROS `map_server`, MovingAI, bare images and arrays."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from nfist_jax.base.files import as_path
from nfist_jax.obstacles.occupancy import require_map_size
from nfist_jax.readers.arrays import mapped_array
from nfist_jax.readers.text import read_text, require_size

LARGEST_MB = 256
# ROS's usual threshold. The grey that its maps use for the unknown lies just above it.
FREE_BELOW, UNKNOWN = 0.196, 205
# Nav2 takes a colour's luma, by ITU-R BT.601. A bare picture weighs the colours alike, so that yellow ink is no floor.
LUMA, ALIKE = np.array([0.299, 0.587, 0.114]), np.full(3, 1 / 3)
ROS_KEYS = ("image", "resolution", "origin")


def read_map(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """The arguments of an `Occupancy` that the file settles, and the files that were read."""
    suffix = path.suffix.lower()
    require_size(path, 1 if suffix in (".yaml", ".yml") else LARGEST_MB, "use coarser cells")
    try:
        if suffix in (".yaml", ".yml"):
            return _ros(path)
        reader = {".map": _moving_ai, ".npy": mapped_array}.get(suffix)
        return {"blocked": reader(path) if reader else ~(1 - _shades(path, ALIKE) / 255 < FREE_BELOW)}, [path]
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _moving_ai(path: Path) -> np.ndarray:
    """Four lines of header, and then a row of cells a line, the lowest first."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    header = {words[0].lower(): words[-1] for words in map(str.split, lines[:4])}
    if "map" not in header or not all(header.get(name, "").isdecimal() for name in ("height", "width")):
        raise ValueError("a MovingAI map starts with the four lines type, height, width and map")
    height, width, rows = int(header["height"]), int(header["width"]), lines[4:]
    require_map_size(height, width)
    if len(rows) != height:
        raise ValueError(f"it has {len(rows)} rows of cells, but its height is {height}")
    for index, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(f"row {index} of its cells has {len(row)}, but its width is {width}")
    letters = np.frombuffer("".join(rows).encode("ascii", errors="replace"), np.uint8).reshape(height, width)
    return ~np.isin(letters, list(b".GS"))


def _shades(path: Path, weights: np.ndarray) -> np.ndarray:
    """From 0 for black to 255 for white, and NaN where transparent. The picture's bottom row is the map's first."""
    from PIL import Image

    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path) as image,
        ):
            require_map_size(image.height, image.width)
            if image.mode.startswith("I"):
                grey, is_opaque = np.asarray(image) / 257, np.True_
            elif image.mode == "F":
                raise ValueError("it is an image of floats; save it with 8 bits a pixel, or as .npy")
            else:
                colours = np.asarray(image.convert("RGBA"))
                grey, is_opaque = np.einsum("ijk,k", colours[..., :3], weights), colours[..., 3] == 255
    except Image.DecompressionBombError:
        raise ValueError("the map is beyond the limit of 4,096 x 4,096 cells; use coarser cells") from None
    except (OSError, SyntaxError, EOFError) as error:
        raise ValueError(f"it is not a ROS .yaml, a MovingAI .map, a .npy or a whole image: {error!s:.200}") from None
    return np.where(is_opaque, grey, np.nan)[::-1]


def _number(value: Any, name: str) -> float:
    """YAML reads 5e-2 as text."""
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError(
        f"{name} must be a number, but is {value if isinstance(value, str | float) else type(value).__name__!r:.40}"
    )


def _ros(path: Path) -> tuple[dict[str, Any], list[Path]]:
    import yaml

    try:
        settings = yaml.safe_load(read_text(path).replace("\t", " "))
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML: {' '.join(str(error).split()):.200}") from None
    if not isinstance(settings, dict) or not all(name in settings for name in ROS_KEYS):
        raise ValueError(f"a ROS map needs the keys {', '.join(ROS_KEYS)}")
    if str(settings.get("mode", "trinary")).lower() not in ("trinary", "scale"):
        raise ValueError("its mode must be trinary or scale; raw and other modes are not read")
    if (
        not isinstance(settings["origin"], list)
        or len(settings["origin"]) not in (2, 3)
        or not isinstance(settings["image"], str)
    ):
        raise ValueError("origin must be [x, y, yaw], and image a file's name")
    x, y, yaw = [*settings["origin"], 0][:3]
    if str(yaw).lower().lstrip("+-.") == "nan":
        warnings.warn(f"{path.name}: its yaw is {yaw}, and is read as zero", stacklevel=1)
        yaw = 0
    x, y, yaw = (_number(value, "origin") for value in (x, y, yaw))
    image = as_path(path.parent / settings["image"].replace("\\", "/"))
    require_size(image, LARGEST_MB, "use coarser cells")
    frame = {"cell": _number(settings["resolution"], "resolution"), "origin": [x, y], "yaw": yaw * (abs(yaw) > 1e-9)}
    return {"blocked": ~_free_cells(np.round(_shades(image, LUMA)), settings, image.name)} | frame, [path, image]


def _free_cells(shades: np.ndarray, settings: dict[str, Any], name: str) -> np.ndarray:
    """By Nav2's rule, except that the grey which its map saver writes for unexplored space is never free."""
    free, occupied, negate = (
        _number(settings.get(key, usual), key)
        for key, usual in (("free_thresh", FREE_BELOW), ("occupied_thresh", 1), ("negate", 0))
    )
    if not 0 <= free <= 1:
        raise ValueError(f"free_thresh must be from 0 to 1, but is {free:g}")
    lightness = 255 - shades if negate else shades
    is_free = (255 - lightness) / 255 <= min(free, occupied)
    is_unknown = is_free & (lightness == UNKNOWN) & (str(settings.get("mode")).lower() != "scale")
    if is_unknown.any():
        warnings.warn(
            f"{name}: {is_unknown.sum():,} cells have the grey of unexplored space, and are blocked although "
            f"free_thresh, {free:g}, would free them; give mode: scale if they are free",
            stacklevel=1,
        )
    return is_free & ~is_unknown
