"""Read TOML that people typed, and name the cause of a mistake in it."""

import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from qso.core.errors import ProblemError
from qso.formats.numerals import GROUPED
from qso.formats.text import read_text

MAX_BYTES = 2**20

_COUNTS = {"budget", "replications", "seed", "batch", "starts", "validate"}
_KEY = r"""(?:^\s*|[{,]\s*)"""
_TEXT = re.compile(r"""'[^']*'|"(?:[^"\\]|\\.)*"|#.*""")

_CURLY_QUOTES = r"""=\s*\[?\s*[“”‘’„]|^\s*[“”‘’„]|"[^"]*[“”]\s*[\]}]?\s*$"""
_REGULAR_EXPRESSION = r"patterns|match|\\[sSdDwW.][+*{?]|\([^)]*\\"
_THOUSANDS = r"=\s*(-?[1-9]\d{0,2}(?:[, '’]\d{3})+)(?![\d.])"
# The first of these that a line matches, without its texts and its comment, gives the fix.
_HINTS = {
    "[\u00a0\u200b\u202f\ufeff]": "replace the no-break or invisible space by a plain one",
    r"[=\[,]\s*[−–]\s*\d": "write a minus sign as a plain hyphen (-)",
    r"""["']""": "close its quotes",
    r"^[^}]*\{[^}]*$|^\s*\}": "write a table in braces on one line, or give it a [heading] of its own",
    r",\s*\}": "remove the comma before the closing brace",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"=\s*-?(?:\.\d|\d+\.(?!\d))": "put a digit on both sides of the point",
    r"=\s*-?0\d": "write the number without leading zeros",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*[+-]?(?!inf\b)(?:(?i:inf|infinity|np\.inf|math\.inf)\b|∞)": "write inf, in lower case",
    r"=\s*(?:None|null|NULL)\b": "leave the key out, as TOML has no word for nothing",
    _KEY + r"(?:[\w.-]*[^\x00-\x7f][^=,{}]*|[\w.-]+(?: +[\w.-]+)+\s*)=": (
        "put a key with accents or spaces in quotes, or rename it with plain letters, digits and _"
    ),
    _KEY + r"\w+\s*:": "write key = value",
    r"=\s*-?[\d.]+[dD][+-]?\d": "write the exponent with an e",
    r"(?:start|lower|upper)\s*=\s*-?[\d.]+\s*(?![eE][+-]?\d)[^\d\s,}.]+\s*[,}]": (
        "write a plain number without a unit or a prefix, such as 10e3"
    ),
    r"[\d\]}]\s+\w+\s*=": "put a comma between the entries",
    r"=\s*\[?\s*(?!true|false|inf)[A-Za-z(]|=\s*\d+[a-df-z]": "put text in quotes",
}


def read_toml(file: Path) -> dict[str, Any]:
    return parse_toml(read_text(file, MAX_BYTES))


def parse_toml(text: str) -> dict[str, Any]:
    try:
        for key, number in _grouped_counts(tomllib.loads(text, parse_float=_Written), ""):
            meant = number.replace(".", "")
            raise ProblemError(
                f"{key}: {number} is {float(number):g} to TOML; write {meant} if that is meant"
            )
        return tomllib.loads(text)
    except RecursionError:
        raise ProblemError("is nested too deep") from None
    except ProblemError:
        raise
    except ValueError as error:
        raise ProblemError(_mistake(text, str(error))) from None


class _Written(str):
    """A real as it was typed."""


def _grouped_counts(value: Any, key: str, whole: bool = False) -> Iterator[tuple[str, str]]:
    """Numbers such as 1.000 where a whole one belongs. In many countries that is a thousand."""
    if isinstance(value, dict):
        for name, entry in value.items():
            if name != "parameters":
                counts = name in _COUNTS or value.get("integer") is True
                yield from _grouped_counts(entry, f"{key}.{name}".lstrip("."), counts)
    elif isinstance(value, list):
        for i, entry in enumerate(value):
            yield from _grouped_counts(entry, f"{key}[{i}]")
    elif whole and isinstance(value, _Written) and GROUPED.fullmatch(value):
        yield key, value


def _mistake(text: str, message: str) -> str:
    """tomllib's message, with the line that it means and a likely fix."""
    found = re.search(r"at line (\d+)", message)
    number = int(found[1]) if found else len(text.rstrip().split("\n"))
    line, cause = text.split("\n")[number - 1], message.partition(" (at ")[0]
    fix = (
        "give each key and table once"
        if "twice" in cause or "overwrite" in cause
        else _fix(line[:2000], cause)
    )
    return f"line {number}, {line.strip()[:60]!r}: {cause[:1].lower()}{cause[1:]}; {fix}"


def _fix(line: str, cause: str) -> str:
    if "Unescaped" in cause or "hex value" in cause:
        is_pattern = re.search(_REGULAR_EXPRESSION, line)
        return "put a regular expression in single quotes" if is_pattern else "write / in paths"
    if re.search(_CURLY_QUOTES, line):
        return 'use straight quotes (")'
    if grouped := re.search(_THOUSANDS, line):
        digits = re.sub(r"[^\d-]", "", grouped[1])
        return f"write {digits}, without a thousands separator"
    code = _TEXT.sub("_", line)
    return next((fix for pattern, fix in _HINTS.items() if re.search(pattern, code)), "check its TOML syntax")
