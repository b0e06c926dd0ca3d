"""Read the thesis's option file, qso.in (appendix C): a name in columns 1 to 5, a value from column 7."""

import math
import re
from pathlib import Path
from typing import Any

from qso.core.errors import ProblemError
from qso.formats.numerals import read_number
from qso.formats.text import read_text

_COUNTS = {
    "MAX_I": "max_fits",
    "QS_MT": "max_fits",
    "QS_FI": "blocks",
    "QS_NP": "points",
    "QS_NW": "extra_points",
    "QS_SD": "sampling_seed",
}
_LENGTHS = {"QS_SR": "radius", "QS_MR": "min_radius", "QS_RX": "same_point"}
_PERCENTAGES = {"QS_DR": "sampling_fraction", "QS_PF": "fit_fraction"}
_PLAIN = {"QS_AL": "significance", "QS_R2": "r_squared", "QS_SW": "skew_threshold", "QS_UR": "shrink"}
_OPTIONS = _COUNTS | _LENGTHS | _PERCENTAGES | _PLAIN


def read_options(file: Path, scale: float) -> tuple[dict[str, Any], list[str]]:
    """The gradient method's options, and the names that have no meaning here.

    The thesis measures lengths in the variables' own units. They are divided by `scale`.
    """
    given = {}
    for number, line in enumerate(read_text(file, 2**20).split("\n"), 1):
        if (line := line.strip()) and not line.startswith(("*", "#", "!")):
            if not re.match(r"[A-Za-z][A-Za-z_]{2}\w\w.", line + " "):
                raise ProblemError(f"line {number}: {line[:30]!r} is no option; write for instance QS_SR=1.0")
            given[line[:5].upper()] = (number, line[6:].lstrip(" \t="))
    if not given:
        raise ProblemError("holds no options; write for instance QS_SR=1.0")
    numbers = {name: _number(name, *given[name]) for name in (*_OPTIONS, "QS_FG") if name in given}

    options: dict[str, Any] = {}
    for name in (name for name in _OPTIONS if name in numbers):
        options[_OPTIONS[name]] = numbers[name] / (
            scale if name in _LENGTHS else 100 if name in _PERCENTAGES else 1
        )
    if "QS_FG" in numbers:
        flags = int(numbers["QS_FG"])
        options |= {"adjusted": bool(flags & 2), "normality_test": bool(flags & 4)}
        options |= {} if flags & 1 else {"sampling_fraction": 1.0}
    if "same_point" in options:  # a fit needs room for points that count as different
        options["min_radius"] = max(options.get("min_radius", 1e-7), 100 * options["same_point"])
    return options, [name for name in given if name not in numbers]


def _number(name: str, line: int, text: str) -> float:
    number = read_number(re.split(r"\s[#!*]", text)[0])
    if number is None or not math.isfinite(number):
        raise ProblemError(f"line {line}: {name} is {text!r}, not a number; write it as 0.5 or 1.0D+13")
    return number
