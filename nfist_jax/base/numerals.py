"""Numbers as people write them in a table's cells and in labels, which is not as Python does.

The decimal mark is a point or a comma. The other one, a space of any width or an apostrophe may group thousands.
"""

import re
from collections.abc import Iterable

SPACES = " \u00a0\u2000-\u200a\u202f\u205f\u3000"
# Of a text with no other characters, Python's `float` accepts just what `parse_number` does.
PLAIN_CHARACTERS = "0123456789+-.eE "
# The typographic minus, and the wide signs of East Asian keyboards.
TO_ASCII = str.maketrans("−－＋．", "--+.")


def _syntax(mark: str, other_mark: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. Its groups are sign, whole part, fraction and exponent."""
    grouped = (rf"[1-9]\d{{0,2}}(?:[{separator}]\d{{3}})+" for separator in (other_mark, SPACES, "'’"))
    whole = "|".join([r"\d*", *grouped])
    return re.compile(rf"([+-]?)(?=[{mark}]?\d)({whole})(?:[{mark}](\d*))?(?:[eE]([+-]?\d+))?")


SYNTAX = {".": _syntax(".", ","), ",": _syntax(",", ".")}
# This finds a number in a longer text. A mark after a letter, as in R's Day.5, is no part of it.
NUMERAL = rf"(?:(?<![^\s=-])[.,])?\d+(?:[.,'’{SPACES}]\d+)*"


def parse_number(text: str, marks: str = ".,") -> float | None:
    """Return the number that the whole text writes, read with the first of the decimal `marks` that fits.

    >>> parse_number("1 250,5"), parse_number("1,250", "."), parse_number("1,250", ","), parse_number("12_5")
    (1250.5, 1250.0, 1.25, None)
    """
    for mark in marks:
        if match := SYNTAX[mark].fullmatch(text.strip().translate(TO_ASCII)):
            sign, whole, fraction, exponent = match.groups("")
            digits = "".join(filter(str.isdecimal, whole))
            return float(f"{sign}{digits}.{fraction}e{exponent or 0}")
    return None


def decimal_comma_votes(texts: Iterable[str]) -> tuple[int, list[str]]:
    """Return how many more texts need a decimal comma than a point, and the ambiguous ones, such as 1,250."""
    readings = [(text, parse_number(text, "."), parse_number(text, ",")) for text in texts]
    ambiguous = [text for text, point, comma in readings if None not in (point, comma) and point != comma]
    failures_with_point = sum(point is None for _, point, _ in readings)
    failures_with_comma = sum(comma is None for _, _, comma in readings)
    return failures_with_point - failures_with_comma, ambiguous
