"""Read what programs really print. Pure. What cannot be read for sure is an error, never a guess."""

import math
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

from qso.core.errors import ProblemError, listed, suggest
from qso.core.outputs import Outputs, UnusableOutputs
from qso.formats.labels import folded
from qso.formats.numerals import ungrouped
from qso.simulators.external.labelled import Found, Scan, json_object, pairs_in
from qso.simulators.external.patterns import Pattern
from qso.simulators.external.tokens import COMMA_HINT, COMMENT, Notation, NotFound, Unreadable

_LINE = re.compile(r".*\S.*")


@dataclass(frozen=True)
class Reader:
    protocol: str
    names: tuple[str, ...] | None
    patterns: Mapping[str, Pattern]
    notation: Notation
    needed: frozenset[str] | None = None
    """The outputs that must be numbers; None for all. The others are NaN where they are not."""
    ignored: tuple[str, ...] = ()
    """The keys of a JSON object that are no outputs."""

    @classmethod
    def stated(
        cls,
        protocol: str,
        outputs: Sequence[str] | None,
        patterns: Mapping[str, Any],
        decimal_comma: bool = False,
        failure_value: float | None = None,
    ) -> "Reader":
        names = (outputs,) if isinstance(outputs, str) else tuple(outputs or patterns)
        for name in sorted(set(names) ^ set(patterns)) if patterns else ():
            raise ProblemError(f"patterns: give one for each output and no other, but {name!r} breaks that")
        compiled = {name: Pattern.stated(name, pattern) for name, pattern in patterns.items()}
        return cls(protocol, names or None, compiled, Notation(decimal_comma, failure_value))

    def read(self, text: str) -> Outputs:
        text = ungrouped(text)
        if self.patterns:
            return self._gathered(self.names or (), lambda n: self.patterns[n].value(text, self.notation))
        forms = {"json": self._json, "dakota": self._dakota, "nomad": self._nomad}
        return forms.get(self.protocol, self._plain)(text)

    def matches(self, text: str) -> dict[str, int]:
        text = ungrouped(text)
        return {name: pattern.count(text) for name, pattern in self.patterns.items()}

    def ambiguous(self, text: str) -> list[str]:
        """The outputs whose pattern matches several times, with no word on which match to take."""
        unstated = (pattern for pattern in self.patterns.values() if pattern.take is None)
        return [each.name for each in unstated if next(islice(each.regex.finditer(text), 1, None), None)]

    def _plain(self, text: str) -> Outputs:
        if text.lstrip().startswith("{"):
            with suppress(ValueError, RecursionError):
                return self._by_label(Found.of(json_object(text)))
        if not self.names:
            return self._unlisted(text)
        scan = Scan(text, self.names, set(self.names) if self.needed is None else self.needed, self.notation)
        if scan.found_any or scan.doubt or scan.has_pairs:
            return self._gathered(self.names, lambda name: self.notation.number(name, scan.value(name)))
        outputs = self._in_order(self.notation.tokens(COMMENT.sub("", text)), text)
        scan.check_order()
        return outputs

    def _unlisted(self, text: str) -> Outputs:
        found, bare = Found(), None
        for line in _LINE.finditer(text := COMMENT.sub("", text)):
            pairs = list(pairs_in(line[0], self.notation))
            for label, value in pairs:
                found.add(re.sub(r"\W+", "_", re.sub(r"\s+[\[(].*", "", label)).strip("_"), value)
            first = "" if pairs or bare else next(self.notation.tokens(line[0]), "")
            bare = line[0].strip() if self.notation.read(first) is not None else bare
        if found.entries and bare:
            raise Unreadable(
                f"it printed both labelled values ({listed(list(found.entries), 5)}) and the bare "
                f"{bare[:40]!r}; list the outputs, or use patterns"
            )
        return self._by_label(found) if found.entries else self._in_order(self.notation.tokens(text), text)

    def _json(self, text: str) -> Outputs:
        try:
            content = json_object(text)
        except (ValueError, RecursionError) as error:
            hint = '; to read one line of it, use protocol = "plain"' * bool(
                re.search(r"\{.*\}\s*$", text[-9999:], re.M)
            )
            raise Unreadable(
                f"expected one JSON object, but found {reprlib.repr(text.strip())} ({error}){hint}"
            ) from None
        if isinstance(content, tuple):
            return self._by_label(Found.of(pair for pair in content if pair[0].lower() not in self.ignored))
        return self._in_order(content if isinstance(content, list) else [content], text)

    def _dakota(self, text: str) -> Outputs:
        if text.lstrip().lower().startswith("fail"):
            raise UnusableOutputs("the program reported a failure")
        without_derivatives = re.sub(r"\[+[^\]]*\]+", " ", COMMENT.sub("", text))
        positions = {folded(name): i for i, name in enumerate(self.names or ())}
        values: list[str] = []
        labelled = True
        for token in self.notation.tokens(without_derivatives):
            is_label = (token[0].isalpha() or token[0] == "_") and self.notation.read(token) is None
            if labelled or not is_label:
                values.append(token)
                labelled = False
                continue
            labelled = True
            if positions.get(folded(token), len(values) - 1) != len(values) - 1:
                raise Unreadable(
                    f"value {len(values)} is labelled {token!r}; list the outputs in the program's order"
                )
        return self._in_order(values, text)

    def _nomad(self, text: str) -> Outputs:
        """The first line. NOMAD 3 also takes the values one on each line, and so do we."""
        size = len(self.names or ())
        lines = [line[0] for line in islice(_LINE.finditer(COMMENT.sub("", text)), size + 1)]
        rows = [list(self.notation.tokens(line)) for line in lines]
        if not rows or not rows[0] or not self.notation.is_value(rows[0][0]):  # labels, or else a mistake
            return self._plain(text)
        one_each = len(rows) == size and all(len(row) == 1 for row in rows)
        return self._in_order([row[0] for row in rows] if one_each else rows[0], lines[0])

    def _by_label(self, found: Found) -> Outputs:
        def number(name: str) -> Any:
            if not found.has(name):
                fix = f"; {suggest(name, found.entries)}" if self._needs(name) else ""
                raise NotFound(f"expected the output {name!r}, but found none{fix}")
            if isinstance(value := found.value(name), list) and value:  # a series, in JSON
                return [math.nan if v is None or v != v else self.notation.number(name, v) for v in value]
            return self.notation.number(name, value)

        return self._gathered(self.names or list(found.entries), number)

    def _in_order(self, given: Iterable[Any], text: str) -> Outputs:
        rest = iter(given)
        tokens = list(islice(rest, len(self.names) + 1) if self.names else rest)
        words = any(isinstance(token, str) and not self.notation.is_value(token) for token in tokens)
        if not tokens or (self.names and len(tokens) != len(self.names)):
            expected = f"{len(self.names)} numbers ({listed(self.names)})" if self.names else "numbers"
            count, shown = len(tokens) + sum(1 for _ in rest), reprlib.repr(text.strip())
            raise Unreadable(f"expected {expected}, but found {count}: {shown}{self._hint(text, words)}")
        if not self.names and re.fullmatch(r"\s*[+-]?\d+(,\d+|(,\d{3})+\.\d+)\s*", text) and len(tokens) > 1:
            raise Unreadable(
                f"{text.strip()!r} may be one number or several; list the outputs{self._hint(text)}"
            )
        by_key = dict(zip(self.names or range(len(tokens)), tokens, strict=True))
        # A word among bare numbers may have shifted them, so then every one of them counts.
        numbers = self._gathered(list(by_key), lambda key: self.notation.number(key, by_key[key]), words)
        return numbers if self.names else list(numbers.values())

    def _hint(self, text: str, words: bool = False) -> str:
        sample = text[:10_000]
        lone_comma = re.search(r"(?<![\d.,])\d+,\d+(?![\d.,])", sample)
        comma = COMMA_HINT * bool(lone_comma and not self.notation.decimal_comma)
        grouped = re.search(r"(?<![\d.])\d{1,3}[ ,]\d{3}(?!\d)", sample)
        thousands = "; if a number has a thousands separator, have the program omit that" * bool(grouped)
        return "; to pick them out of a report, use patterns" if words else thousands + comma

    def _gathered(
        self, keys: Sequence[Any], number: Callable[[Any], float], every: bool = False
    ) -> dict[Any, float]:
        numbers, first_error = {}, None
        for key in keys:
            try:
                numbers[key] = number(key)
            except (NotFound, UnusableOutputs) as error:
                if every or self._needs(key):
                    raise
                numbers[key], first_error = math.nan, first_error or error
        if first_error and all(isinstance(y, float) and math.isnan(y) for y in numbers.values()):
            raise first_error
        return numbers

    def _needs(self, name: Any) -> bool:
        return self.needed is None or name in self.needed
