"""Numbers as programs and people write them."""

import math
import re
from decimal import ROUND_DOWN, Context

WIDTH = 20
"""The most characters of a real that is handed to a program. CalculiX and Abaqus read no more."""

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1,234 may be a thousand and more, or one and a bit."""

MISSING = frozenset({"", "-", "--", "na", "n/a", "#n/a", "<na>", "null", "none", "undefined", "missing"})
"""What stands for a value that there is not, in lower case."""

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
_WITHOUT_E = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # Fortran drops it from 1.0E-100
_NOT_FINITE = re.compile(r"[+-]?(?:[qs]?nan(?:\(\w*\))?[qs]?|inf(?:inity)?|∞|1\.#(?:ind|inf|[qs]nan)\d*)|\*+")
_GROUPING = "\u00a0\u202f\u2009\u2007'’"  # never a decimal mark, and hardly ever between columns
_THOUSANDS = re.compile(rf"(?<![\d.{_GROUPING}])\d{{1,3}}(?:[{_GROUPING}]\d{{3}})+(?![\d{_GROUPING}]?\d)")


def read_number(text: str, decimal_comma: bool = False) -> float | None:
    """None if the text is no number, and NaN for all the ways of writing that there is no finite one."""
    text = text.strip().lower().replace("−", "-")
    if decimal_comma:
        text = text.replace(",", ".")
    if match := _NUMBER.fullmatch(text) or _WITHOUT_E.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(text) else None


def ungrouped(text: str) -> str:
    """Without the no-break spaces and apostrophes that separate thousands."""
    if not any(mark in text for mark in _GROUPING):
        return text
    return _THOUSANDS.sub(lambda number: re.sub(r"\D", "", number[0]), text)


def write_real(value: float, width: int = WIDTH) -> str:
    """The shortest text that reads back exactly, or else as many digits as the width holds, if any.

    It always has a decimal point, since Fortran would imply one elsewhere.
    """
    text = _with_point(value)
    for digits in range(16, 0, -1):
        if len(text) <= width:
            break
        rounded = float(Context(digits).create_decimal_from_float(value))
        if math.isinf(rounded):
            rounded = float(Context(digits, ROUND_DOWN).create_decimal_from_float(value))
        text = _with_point(rounded)
        if len(text) > width >= len(exponential := f"{rounded:.{max(digits - 1, 1)}e}"):
            text = exponential
    return text


def _with_point(value: float) -> str:
    return text if "." in (text := repr(value)) else text.replace("e", ".0e")
