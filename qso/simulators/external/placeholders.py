"""Fill {NAME} in arguments and input decks. Other braces are left alone, as many decks are full of them."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qso.errors import ProblemError, suggest
from qso.text import encoding_of, read_bytes

MAX_TEMPLATE_BYTES = 16 * 2**20

_FIELD = r"([^\W\d]\w*)(?::([<>^=+\-# ]*\d{0,3}(?:\.\d{1,3})?[deEfFgGs]))?"
_PLACEHOLDER = re.compile(r"\{\{(?P<escaped>" + _FIELD + r")\}\}|\{" + _FIELD + r"\}")


def written(value: Any) -> str:
    """Reals so that they read back exactly, and integers as integers."""
    return value if isinstance(value, str) else json.dumps(value, default=str)


def fill(text: str, values: Mapping[str, Any]) -> str:
    """In one pass, so that a value is never searched for placeholders."""

    def replace(match: re.Match[str]) -> str:
        if match["escaped"]:
            return match[0][1:-1]
        name, form = match.group(4, 5)
        if name not in values:
            if text[: match.start()].endswith("$"):  # ${NAME} is for the program
                return match[0]
            fix = f"{suggest(name, values).rstrip('?')}, or {{{{{name}}}}} for plain braces?"
            raise ProblemError(f"{{{name}}} is no variable or parameter; {fix}")
        try:
            return format(values[name], form) if form else written(values[name])
        except (TypeError, ValueError):
            raise ProblemError(
                f"{match[0]} does not suit the value {values[name]!r}; change its format"
            ) from None

    return _PLACEHOLDER.sub(replace, text) if "{" in text else text


def names_in(text: str) -> set[str]:
    return {match[4] for match in _PLACEHOLDER.finditer(text) if match[4]}


@dataclass(frozen=True)
class Template:
    """Every byte outside the placeholders is kept, whatever the encoding: the deck is the program's."""

    text: str
    encoding: str

    @classmethod
    def read(cls, file: Path) -> "Template":
        data = read_bytes(file, MAX_TEMPLATE_BYTES)
        encoding = encoding_of(data)
        try:
            return cls(data.decode(encoding, "surrogateescape"), encoding)
        except UnicodeDecodeError:
            raise ProblemError(f"is not {encoding.upper()} text, though it begins like it") from None

    def filled(self, values: Mapping[str, Any]) -> bytes:
        return fill(self.text, values).encode(self.encoding, "surrogateescape")
