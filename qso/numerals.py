"""Numbers as programs and people write them."""

import math
import re

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1,234 may be a thousand and more, or one and a bit."""

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
_WITHOUT_E = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)  # Fortran drops it from 1.0E-100
_NOT_FINITE = re.compile(r"[+-]?(?:[qs]?nan(?:\(\w*\))?[qs]?|inf(?:inity)?|∞|1\.#(?:ind|inf|[qs]nan)\d*)|\*+")


def read_number(text: str, decimal_comma: bool = False) -> float | None:
    """None if the text is no number, and NaN for all the ways of writing that there is no finite one."""
    text = text.strip().lower().replace("−", "-")
    if decimal_comma:
        text = text.replace(",", ".")
    if match := _NUMBER.fullmatch(text) or _WITHOUT_E.fullmatch(text):
        return float(f"{match[1]}e{match[2] or 0}")
    return math.nan if _NOT_FINITE.fullmatch(text) else None
