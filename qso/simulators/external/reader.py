"""Read what programs really print. Pure. What cannot be read for sure is an error, never a guess."""

import json
import math
import re
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qso.errors import suggest
from qso.numerals import GROUPED, read_number
from qso.outputs import Outputs, UnusableOutputs

_COMMENT = re.compile(r"(?<!\b1\.)#.*")  # but Windows writes NaN as 1.#IND
_PAIR = re.compile(
    r"""(?:^|(?<=[\s,;]))["']?([^\W\d]\w*)["']?[ \t]*[=:][ \t]*([^\s;]*)([ \t]+[eEdD]?[-+.]?\d)?"""
)
_COMMA_HINT = "; if these are decimal commas, set decimal_comma = true"


class Unreadable(Exception):
    """The output is not what the protocol says. Unlike a NaN, that may be the machine's fault."""


@dataclass(frozen=True)
class Reader:
    protocol: str
    names: tuple[str, ...] | None
    patterns: Mapping[str, re.Pattern[str]]
    decimal_comma: bool = False
    failure_value: float | None = None

    def read(self, text: str) -> Outputs:
        if self.patterns:
            found: Mapping[str, Any] | Sequence[Any] = {
                name: self._search(name, text) for name in self.patterns
            }
        elif self.protocol == "json":
            found = self._json(text)
        elif self.protocol == "dakota":
            found = self._dakota(text)
        else:
            found = self._plain(text)
        if isinstance(found, Mapping):
            return {name: self._number(repr(name), found[name]) for name in self.names or found}
        if not found or (self.names and len(found) != len(self.names)):
            expected = f"{len(self.names)} numbers ({', '.join(self.names)})" if self.names else "numbers"
            hint = _COMMA_HINT * bool(re.search(r"\d,\d", text) and not self.decimal_comma)
            hint = hint or "; to pick them out of a report, use patterns" * any(
                self._read(t) is None for t in found
            )
            raise Unreadable(
                f"expected {expected}, but found {len(found)}: {reprlib.repr(text.strip())}{hint}"
            )
        if self.names:
            return {
                name: self._number(repr(name), token) for name, token in zip(self.names, found, strict=True)
            }
        if re.fullmatch(r"\s*[+-]?\d+,\d+\s*", text) and not self.decimal_comma:
            raise Unreadable(f"{text.strip()!r} may be one number or two; list the outputs{_COMMA_HINT}")
        return [self._number(str(i), token) for i, token in enumerate(found)]

    def _plain(self, text: str) -> Mapping[str, str] | Sequence[str]:
        wanted = sorted(name.casefold() for name in self.names or ())
        lines = text.split("\n")
        for i, line in enumerate(lines if wanted else ()):  # a header, perhaps as a comment or below a title
            header = re.split(r"[\s,;|]+", re.sub("[#\"']", " ", line).strip(" \t,;|"))
            if sorted(name.casefold() for name in header) == wanted:
                tokens = self._tokens(_COMMENT.sub("", "\n".join(lines[i + 1 :])))
                if len(tokens) == len(header):
                    return self._by_name(list(zip(header, tokens, strict=True)))
                if "#" not in line:
                    return tokens
        text = _COMMENT.sub("", text)
        if self.decimal_comma is False:  # so that "a=1,b=2" parts after the 1
            text = re.sub(r",(?=[^\W\d]\w*[ \t]*[=:])", ", ", text)
        pairs = [(name, value.rstrip(",") + more) for name, value, more in _PAIR.findall(text)]
        pairs = pairs or [
            (row[0], row[1]) for row in map(str.split, lines) if len(row) == 2 and row[0].casefold() in wanted
        ]
        return self._by_name(pairs) if pairs else self._tokens(text)

    def _dakota(self, text: str) -> Sequence[str]:
        if text.lstrip().lower().startswith("fail"):
            raise UnusableOutputs("the program reported a failure")
        tokens = self._tokens(
            re.sub(r"\[+[^\]]*\]+", " ", _COMMENT.sub("", text))
        )  # brackets hold derivatives
        wanted = [name.casefold() for name in self.names or ()]
        values: list[str] = []
        labelled = True
        for token in tokens:
            if labelled or not (token[0].isalpha() or token[0] == "_") or self._read(token) is not None:
                values.append(token)
                labelled = False
                continue
            labelled, label = True, token.casefold()
            if label in wanted and wanted.index(label) != len(values) - 1:
                raise Unreadable(
                    f"value {len(values)} is labelled {token!r}; list the outputs in the program's order"
                )
        return values

    def _json(self, text: str) -> Mapping[str, Any] | Sequence[Any]:
        # C's printf writes nan and inf, which JSON has no words for.
        text = re.sub(r"(?i)(?<=:)\s*(-?nan(\(\w*\))?|-?inf)(?=\s*[,}])", "NaN", text)
        try:
            content = json.loads(text, object_pairs_hook=tuple, parse_int=float)
        except (ValueError, RecursionError) as error:
            raise Unreadable(
                f"expected one JSON object, but found {reprlib.repr(text.strip())} ({error})"
            ) from None
        if isinstance(content, tuple):
            return self._by_name(content)
        return content if isinstance(content, list) else [content]

    def _search(self, name: str, text: str) -> str:
        """The last match, since a report ends with its final figures."""
        pattern, last = self.patterns[name], None
        for last in pattern.finditer(text):  # noqa: B007
            pass
        if last is None or (token := last[min(pattern.groups, 1)]) is None:
            raise Unreadable(f"nothing in the output matches the pattern of {name!r}, {pattern.pattern!r}")
        start, end = last.span(min(pattern.groups, 1))
        dotted = text.endswith("..", 0, start) and "." in token  # a row of dots that leads the eye
        before = "" if dotted else text[start - 1 : start]
        if re.match(r"\d|[.,]\d|[eEdD][+-]?\d|[+-]\d{3}", text[end : end + 4]) or before in tuple(
            "0123456789.-"
        ):
            whole = text[max(start - 1, 0) : end + 30].split()[:2]
            if not re.match(r",\d", text[end : end + 2]) or "." not in token:  # 1.5,2.5 is a list
                raise Unreadable(
                    f"the pattern of {name!r} takes only {token!r} of {' '.join(whole)!r}; use (\\S+)"
                )
        return token.strip().rstrip(",;")

    def _by_name(self, pairs: Sequence[tuple[str, Any]]) -> dict[str, Any]:
        found = {}
        for name in self.names or dict(pairs):
            values = [v for n, v in pairs if n == name] or [
                v for n, v in pairs if n.casefold() == name.casefold()
            ]
            if not values:
                raise Unreadable(
                    f"expected the output {name!r}, but found none; {suggest(name, dict(pairs))}"
                )
            if any(repr(value) != repr(values[0]) for value in values):
                raise Unreadable(f"{name!r} is given {len(values)} times; to take the last, use patterns")
            found[name] = values[0]
        return found

    def _tokens(self, text: str) -> list[str]:
        parts = re.split(r"[\s;|\"]+" if self.decimal_comma else r"[\s;|\",]+", text)
        return [token for part in parts if (token := part.strip(","))]

    def _read(self, token: Any) -> float | None:
        if not isinstance(token, str):
            return math.nan if token is None else float(token) if isinstance(token, float | bool) else None
        if self.decimal_comma and "." in token and GROUPED.fullmatch(token):  # 1.234 may then be 1234
            return None
        return read_number(token, self.decimal_comma)

    def _number(self, name: str, token: Any) -> float:
        if (number := self._read(token)) is None:
            hint = _COMMA_HINT * bool(isinstance(token, str) and "," in token and not self.decimal_comma)
            raise Unreadable(f"output {name} is {reprlib.repr(token)}, which is not a number{hint}")
        if not math.isfinite(number):
            raise UnusableOutputs(f"output {name} is {'null' if token is None else str(token)[:40]}")
        if number == self.failure_value:
            raise UnusableOutputs(f"output {name} is {number:g}, the declared failure value")
        return number
