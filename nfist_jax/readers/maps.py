"""Maps from files: ROS `map_server`, MovingAI, bare images and arrays."""

import math
import warnings
from pathlib import Path
from typing import Any, Final

import numpy as np

from nfist_jax.base.files import as_path
from nfist_jax.base.warning import warn
from nfist_jax.obstacles.occupancy import require_map_size
from nfist_jax.readers.arrays import mapped_array
from nfist_jax.readers.text import read_text, require_file_size

LARGEST_MAP_MB: Final = 256
# ROS's usual threshold on darkness, below which a cell is free.
ROS_FREE_THRESHOLD: Final = 0.196
# The grey that ROS's maps use for unexplored space. Its darkness lies just above the threshold.
ROS_UNKNOWN_GREY: Final = 205
# Nav2 takes a colour's luma, by ITU-R BT.601.
LUMA_WEIGHTS: Final = np.array([0.299, 0.587, 0.114])
# A bare picture weighs the colours equally, so that yellow ink is not read as free floor.
EQUAL_COLOUR_WEIGHTS: Final = np.full(3, 1 / 3)
ROS_KEYS = ("image", "resolution", "origin")


def read_map(path: Path) -> tuple[dict[str, Any], list[Path]]:
    """Return the arguments of an `Occupancy` that the file gives, and the files that were read."""
    suffix = path.suffix.lower()
    is_ros = suffix in (".yaml", ".yml")
    require_file_size(path, 1 if is_ros else LARGEST_MAP_MB, "use coarser cells")
    try:
        if is_ros:
            return _read_ros_map(path)
        reader = {".map": _read_moving_ai_map, ".npy": mapped_array}.get(suffix, _read_picture_map)
        return {"blocked": reader(path)}, [path]
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _read_picture_map(path: Path) -> np.ndarray:
    """Return which pixels are blocked: all that are dark or transparent."""
    darkness = 1 - _read_grey_levels(path, EQUAL_COLOUR_WEIGHTS) / 255
    return ~(darkness < ROS_FREE_THRESHOLD)


def _read_moving_ai_map(path: Path) -> np.ndarray:
    """Return which cells are blocked. After four lines of header, each line is a row of cells, the lowest first."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()]
    header = {words[0].lower(): words[-1] for words in map(str.split, lines[:4])}
    if "map" not in header or not all(header.get(name, "").isdecimal() for name in ("height", "width")):
        raise ValueError("a MovingAI map starts with the four lines type, height, width and map")
    height, width = int(header["height"]), int(header["width"])
    rows = lines[4:]
    require_map_size(height, width)
    if len(rows) != height:
        raise ValueError(f"it has {len(rows)} rows of cells, but its height is {height}")
    for index, row in enumerate(rows):
        if len(row) != width:
            raise ValueError(f"row {index} of its cells has {len(row)}, but its width is {width}")
    letters = np.frombuffer("".join(rows).encode("ascii", errors="replace"), np.uint8).reshape(height, width)
    return ~np.isin(letters, list(b".GS"))


def _read_grey_levels(path: Path, weights: np.ndarray) -> np.ndarray:
    """Return 0 for black to 255 for white, and NaN where transparent. The picture's bottom row comes first."""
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


def _yaml_number(value: Any, name: str) -> float:
    """Return a setting as a finite float. It may be text, since YAML reads 5e-2 so."""
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    shown = value if isinstance(value, str | float) else type(value).__name__
    raise ValueError(f"{name} must be a number, but is {shown!r:.40}")


def _read_ros_map(path: Path) -> tuple[dict[str, Any], list[Path]]:
    import yaml

    try:
        settings = yaml.safe_load(read_text(path).replace("\t", " "))
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"it is not valid YAML: {' '.join(str(error).split()):.200}") from None
    if not isinstance(settings, dict) or not all(name in settings for name in ROS_KEYS):
        raise ValueError(f"a ROS map needs the keys {', '.join(ROS_KEYS)}")
    if str(settings.get("mode", "trinary")).lower() not in ("trinary", "scale"):
        raise ValueError("its mode must be trinary or scale; raw and other modes are not read")
    has_origin = isinstance(settings["origin"], list) and len(settings["origin"]) in (2, 3)
    if not has_origin or not isinstance(settings["image"], str):
        raise ValueError("origin must be [x, y, yaw], and image a file's name")
    x, y, yaw = [*settings["origin"], 0][:3]
    if str(yaw).lower().lstrip("+-.") == "nan":
        warn(f"{path.name}: its yaw is {yaw}, and is read as zero")
        yaw = 0
    x, y, yaw = (_yaml_number(value, "origin") for value in (x, y, yaw))
    image = as_path(path.parent / settings["image"].replace("\\", "/"))
    require_file_size(image, LARGEST_MAP_MB, "use coarser cells")
    cell = _yaml_number(settings["resolution"], "resolution")
    if abs(yaw) <= 1e-9:
        yaw = math.copysign(0.0, yaw)
    is_free = _free_cells(np.round(_read_grey_levels(image, LUMA_WEIGHTS)), settings, image.name)
    return {"blocked": ~is_free, "cell": cell, "origin": [x, y], "yaw": yaw}, [path, image]


def _free_cells(grey_levels: np.ndarray, settings: dict[str, Any], name: str) -> np.ndarray:
    """Apply Nav2's rule, except that the grey which its map saver writes for unexplored space is never free."""
    free = _yaml_number(settings.get("free_thresh", ROS_FREE_THRESHOLD), "free_thresh")
    occupied = _yaml_number(settings.get("occupied_thresh", 1), "occupied_thresh")
    negate = _yaml_number(settings.get("negate", 0), "negate")
    if not 0 <= free <= 1:
        raise ValueError(f"free_thresh must be from 0 to 1, but is {free:g}")
    lightness = 255 - grey_levels if negate else grey_levels
    is_free = (255 - lightness) / 255 <= min(free, occupied)
    is_unknown = is_free & (lightness == ROS_UNKNOWN_GREY) & (str(settings.get("mode")).lower() != "scale")
    if is_unknown.any():
        warn(
            f"{name}: {is_unknown.sum():,} cells have the grey of unexplored space, and are blocked although "
            f"free_thresh, {free:g}, would free them; give mode: scale if they are free"
        )
    return is_free & ~is_unknown
