"""Which plane of a space is drawn, and what its axes are called."""

from collections.abc import Sequence

import numpy as np

# An axis's label has room for so many characters of its formula, and leaves out weights below `FAINTEST`.
ROOM, FAINTEST = 30, 0.05


def coordinate_names(count: int, labels: Sequence[str]) -> list[str]:
    if labels:
        return list(labels[:count])
    return list("xyz"[:count]) if count <= 3 else [f"x[{index}]" for index in range(count)]


def _formula(axis: np.ndarray, names: list[str]) -> str:
    """An axis as a sum of coordinates, the heaviest first."""
    heaviest, *others = np.argsort(-np.abs(axis), kind="stable")
    formula = f"{axis[heaviest]:.2f} {names[heaviest]:.20}".removeprefix("1.00 ")
    for index in others:
        if abs(axis[index]) < FAINTEST:
            break
        formula_with_term = f"{formula} {'+' if axis[index] > 0 else '−'} {abs(axis[index]):.2f} {names[index]:.20}"
        if len(formula_with_term) > ROOM:
            return f"{formula} + …"
        formula = formula_with_term
    # Very many faint weights may make up much of the axis.
    return formula if np.sum(axis[np.abs(axis) < FAINTEST] ** 2) < 0.05 else f"{formula} + …"


def plane_of(vectors: np.ndarray, names: list[str], titles: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """The orthonormal axes that show most of the vectors `(n, d)`, and their labels.

    Up to three dimensions they are the coordinates' own, in their order. Above, each label gives a title
    and the axis's weights.
    """
    count = len(names)
    if count <= 3:
        # A later coordinate must show clearly more, so that sampling noise does not choose among equals.
        sizes = np.sum(vectors**2, axis=0) * 0.8 ** np.arange(count)
        shown = np.sort(np.argsort(-sizes, kind="stable")[:2])
        return np.eye(count)[shown], [names[index] for index in shown]
    axes = np.linalg.svd(vectors, full_matrices=False)[2][:2]
    # A singular vector's sign is arbitrary. With its heaviest weight positive, it does not mirror that coordinate.
    axes *= np.sign(np.take_along_axis(axes, np.abs(axes).argmax(axis=1)[:, None], axis=1))
    return axes, [f"{title}\n{_formula(axis, names)}" for title, axis in zip(titles, axes, strict=True)]
