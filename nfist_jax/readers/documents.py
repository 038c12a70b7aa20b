"""TOML and JSON documents, within limits on size and nesting."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any, Final

import numpy as np

from nfist_jax.readers.text import read_text, require_file_size

LARGEST_DOCUMENT_MB: Final = 8
DEEPEST_NESTING: Final = 16
STRINGS_AND_COMMENTS = re.compile(r"""(?:"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+)""")
DEEP_DOTTED_KEY = re.compile(rf"(?:\.[^.=,\n\[\]{{}}]*+){{{DEEPEST_NESTING}}}")
SYNTAX_HINTS = {
    r"[“”‘’]": "it holds curly quotes; use straight ones",
    "[\u00a0\u200b]": "it holds no-break or invisible spaces; use plain ones",
    "[−–]": "it holds a typographic minus; use a hyphen",
    r"=\s*-?\d+,\d+\s*(\n|$)": "write decimals with a point, not a comma",
    r'"[^"\n]*\\[^"\n]*"': "write paths with forward slashes",
}


def _dict_of_unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for name, value in pairs:
        if name in table:
            raise ValueError(f"the key {name!r:.60} appears twice")
        table[name] = value
    return table


def _nests_too_deeply(text: str) -> bool:
    """Count open brackets and the parts of dotted keys, without parsing the document."""
    structure = STRINGS_AND_COMMENTS.sub("s", text)
    letters = np.frombuffer(structure.encode(errors="replace"), np.uint8)
    opens, closes = np.isin(letters, list(b"[{")), np.isin(letters, list(b"]}"))
    depths = np.cumsum(opens.astype(np.int8) - closes, dtype=np.int32)
    return depths.max() > DEEPEST_NESTING or DEEP_DOTTED_KEY.search(structure) is not None


def read_document(path: Path) -> dict[str, Any]:
    require_file_size(path, LARGEST_DOCUMENT_MB, "put large sets of points in a CSV or .npy file")
    text = read_text(path)
    if path.suffix.lower() in (".yaml", ".yml") and re.search(r"^\w+:", text, re.MULTILINE):
        raise ValueError(f"{path} is YAML, but a task file is TOML or JSON; write each key as in gamma = 0.5")
    if _nests_too_deeply(text):
        raise ValueError(f"{path} nests deeper than the limit of {DEEPEST_NESTING} levels; a task needs at most 6")
    is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_dict_of_unique_keys) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        hints = "".join(f"; {hint}" for pattern, hint in SYNTAX_HINTS.items() if re.search(pattern, text[:10_000]))
        raise ValueError(f"{path} is not valid {'JSON' if is_json else 'TOML'}: {error!s:.200}{hints}") from None
    if not isinstance(document, dict):
        raise ValueError(f"{path} must hold one object with the task's keys, but holds a {type(document).__name__}")
    return document
