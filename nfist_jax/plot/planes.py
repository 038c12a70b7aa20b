"""Which plane of a space is drawn, and what its axes are called."""

from collections.abc import Sequence
from typing import Final

import numpy as np

# An axis's label has room for this many characters of its formula.
FORMULA_CHARACTERS: Final = 30
# The formula leaves out coordinates whose weight is smaller than this.
SMALLEST_SHOWN_WEIGHT: Final = 0.05


def coordinate_names(count: int, labels: Sequence[str]) -> list[str]:
    if labels:
        return list(labels[:count])
    return list("xyz"[:count]) if count <= 3 else [f"x[{index}]" for index in range(count)]


def _axis_formula(axis: np.ndarray, names: list[str]) -> str:
    """Write an axis as a weighted sum of coordinates, with the largest weight first."""
    heaviest, *others = np.argsort(-np.abs(axis), kind="stable")
    formula = f"{axis[heaviest]:.2f} {names[heaviest]:.20}".removeprefix("1.00 ")
    for index in others:
        if abs(axis[index]) < SMALLEST_SHOWN_WEIGHT:
            break
        sign = "+" if axis[index] > 0 else "−"
        formula_with_term = f"{formula} {sign} {abs(axis[index]):.2f} {names[index]:.20}"
        if len(formula_with_term) > FORMULA_CHARACTERS:
            return f"{formula} + …"
        formula = formula_with_term
    # Very many small weights may together make up much of the axis.
    omitted_fraction = np.sum(axis[np.abs(axis) < SMALLEST_SHOWN_WEIGHT] ** 2)
    return formula if omitted_fraction < 0.05 else f"{formula} + …"


def projection_plane(vectors: np.ndarray, names: list[str], titles: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return the orthonormal axes that show most of the vectors `(n, d)`, and their labels.

    Up to three dimensions they are coordinate axes, in their order. Above three they are the leading right singular
    vectors, and each label gives a title and the axis's weights.
    """
    dim = len(names)
    if dim <= 3:
        # A later coordinate must show clearly more, so that sampling noise does not choose among equals.
        sizes = np.sum(vectors**2, axis=0) * 0.8 ** np.arange(dim)
        shown = np.sort(np.argsort(-sizes, kind="stable")[:2])
        return np.eye(dim)[shown], [names[index] for index in shown]
    basis = np.linalg.svd(vectors, full_matrices=False)[2][:2]
    # A singular vector's sign is arbitrary. With its heaviest weight positive, it does not mirror that coordinate.
    basis *= np.sign(np.take_along_axis(basis, np.abs(basis).argmax(axis=1)[:, None], axis=1))
    return basis, [f"{title}\n{_axis_formula(axis, names)}" for title, axis in zip(titles, basis, strict=True)]
