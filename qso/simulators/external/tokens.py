"""Split what a program printed into tokens, and read one as a number. Pure."""

import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from qso.core.outputs import UnusableOutputs, marks_failure, why_unusable
from qso.formats.numerals import GROUPED, MISSING, read_number

COMMENT = re.compile(r"#(?<!\b1\.#).*")  # but Windows writes NaN as 1.#IND
COMMA_HINT = "; if these are decimal commas, set decimal_comma = true"

_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[^\d.eE+\-]\d{2,3})*[^\deE+\-]\d{3}(?:[.,]\d*)?")


class Unreadable(Exception):
    """The output is not what the protocol says. Unlike a NaN, that may be the machine's fault."""


class NotFound(Unreadable):
    """An output is absent, or words stand in its place. That matters only if it is needed."""


@dataclass(frozen=True)
class Notation:
    """How a program writes numbers."""

    decimal_comma: bool = False
    failure_value: float | None = None

    def tokens(self, text: str) -> Iterator[str]:
        parts = re.finditer(r"[^\s;|\"\[\]]+" if self.decimal_comma else r"[^\s;|\"\[\],]+", text)
        return (token for part in parts if (token := part[0].strip(",")))

    def read(self, token: Any) -> float | None:
        """None if it is no number. A token is a text, or a value from JSON."""
        if not isinstance(token, str):
            return math.nan if token is None else float(token) if isinstance(token, float | bool) else None
        if self.decimal_comma and "." in token and GROUPED.fullmatch(token):  # 1.234 may then be 1234
            return None
        return read_number(token, self.decimal_comma)

    def is_value(self, token: str) -> bool:
        """A number, or what stands for a missing one."""
        return self.read(token) is not None or token.lower() in MISSING

    def number(self, name: str | int, token: Any) -> float:
        """Raises unless it is a number that can be used."""
        number, label = self.read(token), f"output {name!r}"
        if number is None:
            kind = Unreadable if isinstance(token, str) and re.search(r"\d", token) else NotFound
            raise kind(f"{label} is {reprlib.repr(token)}, which is not a number{self._hint(str(token))}")
        if not math.isfinite(number):
            raise UnusableOutputs(f"{label} is {'null' if token is None else str(token)[:40]}")
        if marks_failure(number, self.failure_value):
            raise UnusableOutputs(why_unusable(label, number, self.failure_value))
        return number

    def _hint(self, token: str) -> str:
        comma = COMMA_HINT * bool(re.fullmatch(r"[^,.]*\d,\d[^,.]*", token) and not self.decimal_comma)
        thousands = "; if it has a thousands separator, have the program omit that"
        return thousands * bool(_THOUSANDS.fullmatch(token)) + comma
