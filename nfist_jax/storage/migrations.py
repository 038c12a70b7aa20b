"""From each earlier format of a solution to the next. A migration works on the description and the arrays alone."""

from typing import Any

import numpy as np

from nfist_jax.storage.folders import Arrays


def _added(arrays: Arrays, array: np.ndarray) -> dict[str, str]:
    arrays[name := f"array{len(arrays)}"] = array
    return {"array": name}


def _zero(arrays: Arrays, like: dict[str, str]) -> dict[str, str]:
    dtype = next(each.dtype for each in arrays.values() if each.dtype.kind == "f")
    return _added(arrays, np.zeros(arrays[like["array"]].shape, dtype))


def _warped(fields: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 1 kept the bends and the knots beside the blocks, and without their axis of legs."""
    bends, knots, batch = fields.pop("weights"), fields.pop("knots", None), arrays[fields["noise"]["array"]].ndim
    if bends is None:
        return fields

    def with_leg(node: dict[str, str]) -> dict[str, str]:
        return _added(arrays, np.expand_dims(arrays[node["array"]], batch))

    blocks = [
        {"bridges": block, "knots": with_leg(knots)} | {name: with_leg(node) for name, node in own["fields"].items()}
        for block, own in zip(fields["blocks"], bends, strict=True)
    ]
    return fields | {"blocks": [{"type": "Warped", "fields": each} for each in blocks], "prices": None}


def from_format_1(node: Any, arrays: Arrays) -> Any:
    """Format 1 used the names of that release's fields, and knew no growth and no turned maps."""
    if isinstance(node, list):
        return [from_format_1(each, arrays) for each in node]
    if not isinstance(node, dict):
        return node
    if "type" not in node:
        return {
            name: each if name in ("array", "empty") else from_format_1(each, arrays) for name, each in node.items()
        }
    kind = node["type"]
    fields = {name.lstrip("_"): from_format_1(each, arrays) for name, each in node["fields"].items()}
    if kind == "Solution":
        fields["envelope"] = _zero(arrays, fields["steps"]) if fields["method"] == "streams" else None
    elif kind == "Snapshots":
        fields |= {"masses": None, "growth_length": None, "epoch": 0.0}
    elif kind == "Occupancy":
        fields["yaw"] = _zero(arrays, fields["cell"])
    elif kind == "Homing":
        fields["room"] = None
    elif kind == "Stack":
        fields = {"clock": None, "emphasis": None} | fields
    elif kind == "Product":
        fields = {"lines": fields["weights"]}
    elif kind == "Streams":
        fields = _warped(fields, arrays) | {"gains": None}
    return {"type": kind, "fields": fields}


def from_format_2(solution: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """Format 2 knew no momentum, and did not say what judging the answer had found."""
    if (task := solution["fields"]["task"]).get("type") in ("Bridge", "Planning"):
        solution = solution | {
            "fields": solution["fields"] | {"task": task | {"fields": task["fields"] | {"order": 1}}}
        }
    batch = arrays[solution["fields"]["steps"]["array"]].shape
    blanks = dict.fromkeys(["cost", "stderr", "excess", "gap"], np.full(batch, np.nan))
    blanks |= dict.fromkeys(["is_exact", "is_reliable"], np.zeros(batch, bool)) | {"doubts": np.zeros((*batch, 4, 5))}
    findings = {"type": "Findings", "fields": {name: _added(arrays, each) for name, each in blanks.items()}}
    return solution | {"fields": solution["fields"] | {"findings": findings}}


def migrated(description: Any, arrays: Arrays, version: int) -> Any:
    """In today's format. It adds to the `arrays`."""
    for migration in (from_format_1, from_format_2)[version - 1 :]:
        description = migration(description, arrays)
    return description
