"""Pick a number out of a report with a regular expression, and never only a part of one. Pure."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from qso.core.errors import ProblemError, suggest
from qso.simulators.external.tokens import Notation, NotFound, Unreadable

_SUMMARIES: dict[str, Callable[[list[float]], Any]] = {
    "min": min,
    "max": max,
    "absmax": lambda numbers: max(map(abs, numbers)),
    "sum": math.fsum,
    "mean": lambda numbers: math.fsum(numbers) / len(numbers),
    "all": list,
}
_TAKES = ("first", "last", *_SUMMARIES)

_GOES_ON = re.compile(r"\d|\.\d|[eEdD][+\- ]?\d|[+-]\d{3}|[_'’\u00a0\u202f\u2009\ufffd]\d")
_SUFFIX = re.compile(r"(?:[kMGuµμnp]|[Mm]eg|MEG)\b|-(?!\S)")  # a prefix of SI, or a trailing minus
_CUT_OFF = re.compile(r"(?:[\d.\-−]|\d[eEdD]\+?|\d[_'’\u00a0\u202f\u2009\ufffd])$")
_THOUSANDS = re.compile(r"(?<![\w.])\d{1,3}(?:([ ,.])\d{2,3}(?=\1))*[ ,.]\d{3}(?:[.,]\d+)?(?![\d.]?\d)")
_POWER_OF_TEN = re.compile(r"[ \t]*[x×*·][ \t]*10[ \t]*(?:\^|\*\*|[⁻⁰¹²³⁴-⁹])|[ \t]+[eEdD][+-]\d")
_THOUSANDS_IN_SPACES = re.compile(r"[+-]?\d{1,3}(?: \d{3})+(?:[.,]\d*)?")


@dataclass(frozen=True)
class Pattern:
    name: str
    regex: re.Pattern[str]
    take: str | None = None
    """If it is not stated, the last match counts, since a report ends with its final figures."""

    @classmethod
    def stated(cls, name: str, given: str | re.Pattern[str] | Mapping[str, Any]) -> "Pattern":
        table: Mapping[str, Any] = given if isinstance(given, Mapping) else {"match": given}
        for key in table.keys() - {"match", "take"}:
            raise ProblemError(f"patterns.{name}.{key}: unknown key; {suggest(key, ('match', 'take'))}")
        if not isinstance(source := getattr(table.get("match"), "pattern", table.get("match")), str):
            raise ProblemError(
                f"patterns.{name}: give a regular expression, or {{ match = '…', take = \"max\" }}"
            )
        if (take := table.get("take")) not in (None, *_TAKES):
            raise ProblemError(f"patterns.{name}.take: there is no {take!r}; choose from {', '.join(_TAKES)}")
        try:
            regex = re.compile(source, re.MULTILINE | getattr(table["match"], "flags", 0))
        except (re.error, RecursionError, OverflowError) as error:
            raise ProblemError(f"patterns.{name}: is no regular expression: {error}") from None
        if regex.groups > 1:
            raise ProblemError(f"patterns.{name}: has several groups; write (?:…) for all but the number")
        return cls(name, regex, take)

    def count(self, text: str) -> int:
        return sum(1 for _ in self.regex.finditer(text))

    def value(self, text: str, notation: Notation) -> Any:
        """Raises unless every match that counts is a finite number."""
        tokens = (self._token(match, notation) for match in self._taken(self.regex.finditer(text)))
        numbers = [notation.number(self.name, token) for token in tokens]
        return _SUMMARIES[self.take](numbers) if self.take in _SUMMARIES else numbers[0]

    def _taken(self, matches: Iterator[re.Match[str]]) -> Iterable[re.Match[str]]:
        if (first := next(matches, None)) is None:
            raise self._no_match()
        if self.take == "first":
            return [first]
        return chain([first], matches) if self.take in _SUMMARIES else deque(chain([first], matches), 1)

    def _no_match(self) -> NotFound:
        return NotFound(f"nothing in the output matches the pattern of {self.name!r}, {self.regex.pattern!r}")

    def _token(self, match: re.Match[str], notation: Notation) -> str:
        group, text = min(self.regex.groups, 1), match.string
        if (taken := match[group]) is None:
            raise self._no_match()
        token = taken.strip().rstrip(",;")
        start = match.start(group) + len(taken) - len(taken.lstrip())
        end = start + len(token)
        if _THOUSANDS_IN_SPACES.fullmatch(token):
            return token.replace(" ", "")
        grouped = _is_part_of_thousands(match, start, end)
        suffixed = match.end() == end and _SUFFIX.match(text, end)
        if grouped or suffixed or _is_part_of_number(text, start, end, notation.decimal_comma):
            around = (
                text[max(start - 12, 0) : start].rpartition("\n")[2]
                + text[start : end + 16].partition("\n")[0]
            )
            fix = (
                "if that is a thousands separator, let the group take it too or have the program omit it; "
                "if these are columns, extend the pattern over the neighbouring one"
                if grouped
                else "use (\\S+)"
            )
            raise Unreadable(
                f"the pattern of {self.name!r} takes only {token!r} of {around.strip()!r}; {fix}"
            )
        return token


def _is_part_of_number(text: str, start: int, end: int, decimal_comma: bool) -> bool:
    before, token, after = text[max(start - 3, 0) : start], text[start:end], text[end : end + 12]
    if _GOES_ON.match(after) or _POWER_OF_TEN.match(after):
        return True
    if re.match(r",\d", after) and (decimal_comma or "." not in token):  # 1.5,2.5 is a list
        return True
    if token.startswith(("+", "-")):  # in fixed columns, a sign may touch the number before it
        return bool(re.search(r"\d[eEdD]$", before))
    dotted = before.endswith("..") and "." in token  # a row of dots that leads the eye
    return bool((_CUT_OFF.search(before) and not dotted) or (decimal_comma and re.search(r"\d,$", before)))


def _is_part_of_thousands(match: re.Match[str], start: int, end: int) -> bool:
    """Whether a space, comma or point groups it with digits that the pattern does not account for."""
    text = match.string
    for number in _THOUSANDS.finditer(text, max(start - 30, 0), end + 30):
        if number.start() < end and start < number.end():
            labelled = text[max(number.start() - 20, 0) : number.start()].rstrip(" +-").endswith(("=", ":"))
            skipped = labelled and re.search(r"(?<!\\)\.[*+]", match.re.pattern)
            left = number.start() < start and (match.start() >= start - 1 or skipped)
            return bool(left or (end < number.end() and match.end() <= end + 1))
    return False
