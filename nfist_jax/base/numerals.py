"""Numbers as people write them in a table's cells and in labels, which is not as Python does.

The decimal mark is a point or a comma. The other one, a space of any width or an apostrophe may group thousands.
"""

import re
from collections.abc import Iterable

SPACES = " \u00a0\u2000-\u200a\u202f\u205f\u3000"
# Of a text with no other characters, Python's `float` accepts just what the rule does.
PLAIN_CHARACTERS = "0123456789+-.eE "
# The typographic minus, and the wide signs of East Asian keyboards.
NARROWED = str.maketrans("−－＋．", "--+.")


def _syntax(mark: str, other: str) -> re.Pattern[str]:
    grouped = (rf"[1-9]\d{{0,2}}(?:[{gap}]\d{{3}})+" for gap in (other, SPACES, "'’"))
    whole = "|".join([r"\d*", *grouped])
    return re.compile(rf"([+-]?)(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(?:[eE]([+-]?\d+))?")


SYNTAX = {".": _syntax(".", ","), ",": _syntax(",", ".")}
# Where a number stands in a longer text. A mark after a letter, as in R's Day.5, is no part of it.
NUMERAL = rf"(?:(?<![^\s=-])[.,])?\d+(?:[.,'’{SPACES}]\d+)*"


def number_in(text: str, marks: str = ".,") -> float | None:
    """The number that the whole text writes, read with the first of the decimal `marks` that fits.

    >>> number_in("1 250,5"), number_in("1,250", "."), number_in("1,250", ","), number_in("12_5")
    (1250.5, 1250.0, 1.25, None)
    """
    for mark in marks:
        if parts := SYNTAX[mark].fullmatch(text.strip().translate(NARROWED)):
            sign, whole, fraction, exponent = parts.groups("")
            digits = "".join(filter(str.isdecimal, whole))
            return float(f"{sign}{digits}.{fraction}e{exponent or 0}")
    return None


def comma_votes(texts: Iterable[str]) -> tuple[int, list[str]]:
    """How many more texts need a decimal comma than need a point, and those that either would fit, such as 1,250."""
    readings = [(text, number_in(text, "."), number_in(text, ",")) for text in texts]
    unsure = [text for text, point, comma in readings if None not in (point, comma) and point != comma]
    return sum((point is None) - (comma is None) for _, point, comma in readings), unsure
