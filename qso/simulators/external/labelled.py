"""Find outputs by their labels in free text: in pairs, one-line JSON, tables and lists. Pure.

The text is read a line at a time, and only what bears on the outputs is kept, since logs are long.
"""

import csv
import json
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from qso.core.errors import listed, suggest
from qso.formats.labels import Labels, folded, stem
from qso.simulators.external.tokens import COMMA_HINT, COMMENT, Notation, NotFound, Unreadable

_FEW_NAMES = 30  # up to this many, it pays to search for the lines that hold them
_SAMPLE_LINES = 200  # looked at for a hint

_LINE = re.compile(r".+")
_TIME = r"(?:\d{4}[-/]\d\d[-/]\d\d[T ]?|\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[+-]\d\d:?\d\d)?)+"
_TAG = r"\[[^\]\d][^\]]*\]|\[[\d\s:.,/TZ+-]+\](?=\s*[^\W\d]|\s*\[)"
_LEVEL = r"INFO|DEBUG|TRACE|NOTE|NOTICE|WARN(?:ING)?"
_LOG_PREFIX = re.compile(rf"(?:\s*(?:{_TIME}|{_TAG}|{_LEVEL})(?:[\s:]+|(?<=\])))*")
_SEPARATOR = re.compile(r"(?::?=+>?|:)[ \t]*")
_BOUNDARY = re.compile(r"[,;|{>]|\s[-–]+\s|^[\s*•-]+|(?<=\w{4})\.\s+(?=\w)")  # max. is no sentence
_VALUE = re.compile(  # with any digits that follow it, so that a number is never read in part
    r"(?:[^\s;,|}]|,(?=\d))*(?:[^\S\t\n]+[eEdD]?[-+.]?\d[^\s;]*|\t\d\S*|\s*[x×*·]\s*10\S*)?"
)
_MORE_VALUES = re.compile(r"(?:\s*,\s*[+\-.]?\d[^\s,]*)+")
_UNIT = re.compile(r"\s*(?:\[[^\]]*\]|\([^)]*\)|[^\W\d]{1,2}|sec|\S*[/%°]\S*)\s+(?=\S)")
_ROW = re.compile(
    r"[\s|\"]*([^\W\d].*?)(?:\"?\s*[,;|]\s*|\s*\.{2,}\s*|\s+)([^\s;|]+)[\s|]*(?:\[[^\]]*\]\s*)?"
)
_NUMERIC = re.compile(r"[+\-−.]?\d(?!/)|(?i:nan|-?inf\b)|\*")
_RULE = re.compile(r"[\s|+:]*[-=_]{3,}[\s|+:=_-]*|(?:[\s,;|#]*(?:\[[^\]\d]*\d?\]|\([^)\d]*\d?\)))+\s*")


@dataclass
class _Entry:
    value: Any
    count: int = 1
    agreed: bool = True


@dataclass
class Found:
    """Values by label, each kept once however often it is printed."""

    entries: dict[str, _Entry] = field(default_factory=dict)
    _index: Labels | None = None
    _values: list[_Entry] = field(default_factory=list)

    @classmethod
    def of(cls, pairs: Iterable[tuple[str, Any]]) -> "Found":
        found = cls()
        for label, value in pairs:
            found.add(label, value)
        return found

    def add(self, label: str, value: Any) -> None:
        if (entry := self.entries.get(label)) is None:
            self.entries[label] = _Entry(value)
        else:
            entry.count, entry.agreed = entry.count + 1, entry.agreed and repr(entry.value) == repr(value)

    def has(self, name: str) -> bool:
        return bool(self._matching(name))

    def value(self, name: str) -> Any:
        entries = self._matching(name)
        if not all(entry.agreed and repr(entry.value) == repr(entries[0].value) for entry in entries):
            count = sum(entry.count for entry in entries)
            raise Unreadable(f"{name!r} is given {count} times; to take the last, or another, use patterns")
        return entries[0].value

    def _matching(self, name: str) -> list[_Entry]:
        if name in self.entries:
            return [self.entries[name]]
        if self._index is None:
            self._index, self._values = Labels(self.entries), list(self.entries.values())
        return [self._values[i] for i in self._index.find(name)]


class Scan:
    """What a text says of the `names`. A table's header must have the `needed` ones."""

    def __init__(self, text: str, names: Sequence[str], needed: Collection[str], notation: Notation) -> None:
        self._text, self._names, self._needed, self._notation = text, names, needed, notation
        self._wanted = {folded(name): name for name in names}
        self._unqualified: set[str] = set()  # the names that stand as a label with nothing before or after
        self._longer: dict[str, str] = {}  # name → a label that ends in it, such as "final cost"
        self._columns, self._pairs, self._rows = Found(), Found(), Found()
        self._comments: list[str] = []
        self.doubt: str | None = None
        """Why a table that has the names cannot be read."""
        for line in self._lines():
            self._read_line(line)

    @property
    def found_any(self) -> bool:
        return any(source.has(name) for source in self._sources for name in self._names)

    @property
    def has_pairs(self) -> bool:
        return any(True for line in self._sample() for _ in pairs_in(line, self._notation))

    def value(self, name: str) -> Any:
        for source in self._sources:
            if source.has(name):
                if source is self._pairs and name in self._longer and name not in self._unqualified:
                    raise Unreadable(
                        f"{self._longer[name]!r} and another label may both mean {name!r}; use patterns"
                    )
                return source.value(name)
        if name in self._needed:  # else the hint would never be seen
            raise NotFound(self.doubt or f"expected the output {name!r}, but found none{self._hint(name)}")
        raise NotFound(f"expected the output {name!r}, but found none")

    def check_order(self) -> None:
        """Before bare numbers are taken in order: comments may not name the outputs in another."""
        position = {folded(name): i for i, name in enumerate(self._names)}
        words = [folded(word) for comment in self._comments for word in re.findall(r"\w+", comment)]
        order = list(dict.fromkeys(position[word] for word in words if word in position))
        headers = (_cells(comment, None) for comment in self._comments)
        fitting = (header for header in headers if len(header) == len(self._names))
        shifted = any(position.get(stem(cell), i) != i for row in fitting for i, cell in enumerate(row))
        if shifted or order != sorted(order):
            raise Unreadable(
                f"the comment {self._comments[0].strip()[:60]!r} suggests another order than that of "
                f"the outputs ({listed(self._names)}); list them in the program's order, or use patterns"
            )

    @property
    def _sources(self) -> tuple[Found, ...]:
        return self._columns, self._pairs, self._rows

    def _lines(self) -> Iterator[re.Match[str]]:
        """Those that may hold a name."""
        if len(self._names) > _FEW_NAMES or not all(name.isascii() for name in self._names):
            yield from _LINE.finditer(self._text)
            return
        words = "|".join(re.escape(max(name.split("_"), key=len)) for name in self._wanted)
        word, end = re.compile(rf"(?i)(?:{words})(?![^\W_])"), 0
        while hit := word.search(self._text, end):
            line = _LINE.match(self._text, self._text.rfind("\n", 0, hit.start()) + 1)
            if line is None:
                return
            end = line.end() + 1
            yield line

    def _sample(self) -> Iterator[str]:
        return (COMMENT.sub("", line[0][:2000]) for line in islice(_LINE.finditer(self._text), _SAMPLE_LINES))

    def _read_line(self, line: re.Match[str]) -> None:
        comment = COMMENT.search(line[0])
        content = line[0][: comment.start()] if comment else line[0]
        pairs = list(pairs_in(content, self._notation))
        for label, value in pairs:
            self._note_pair(
                label, value, without_log_prefix(content).lstrip(" \t*•-\"'{").startswith(pairs[0][0])
            )
        if comment and len(self._comments) < _SAMPLE_LINES:
            self._comments.append(comment[0].lstrip("#"))
        if pairs and any(re.search(r"\d", str(value)) for _, value in pairs):
            return
        content = without_log_prefix(content)
        if (row := _ROW.fullmatch(content[:300])) and re.match(r"[+\-−.]?\d|(?i:nan|inf)\b", row[2]):
            if stem(row[1]) in self._wanted:
                self._rows.add(row[1], row[2])
        elif content.strip():
            self._read_table(content, line.end(), commented=False)
        elif comment:
            self._read_table(comment[0].lstrip("#").rpartition(": ")[2], line.end(), commented=True)

    def _note_pair(self, label: str, value: Any, leads_line: bool) -> None:
        if (key := stem(label)) in self._wanted or folded(label) in self._wanted:
            self._pairs.add(label, value)
            if leads_line and folded(label) in self._wanted:
                self._unqualified.add(self._wanted[folded(label)])
            return
        words = key.split("_")
        for ending in ("_".join(words[i:]) for i in range(max(len(words) - 8, 1), len(words))):
            if ending in self._wanted:
                self._longer[self._wanted[ending]] = label

    def _read_table(self, heading: str, end: int, commented: bool) -> None:
        delimiter = next((mark for mark in ("|", ";", "\t", ",", "  ") if mark in heading.strip()), None)
        header = _cells(heading, delimiter)
        words = _cells(heading, None)
        if all(stem(word) in self._wanted for word in words) and len(words) > sum(map(bool, header)):
            delimiter, header = None, words
        index = Labels(header)
        keys = {key for cell in header for key in (stem(cell), folded(cell))}
        names = [self._wanted[key] for key in keys if key in self._wanted]
        found = {name: index.find(name) for name in names}
        columns = sorted(i for positions in found.values() for i in positions)
        if not columns:
            return
        if lacking := next((name for name in self._needed if not found.get(name)), None):
            rows = self._rows_below(end, delimiter, len(header), columns)
            if len(header) > 1 and not commented and not self.doubt and next(rows, None):
                self.doubt = f"the table has no column {lacking!r}, only {listed(header)}; or use patterns"
            return
        rows = self._rows_below(end, delimiter, len(header), columns)
        if (first := next(rows, None)) is None:
            self._read_loose_values(header, end, commented)
        elif others := sum(1 for _ in rows):
            raise Unreadable(
                f"expected {len(self._names)} numbers ({listed(self._names)}), but found "
                f"{(others + 1) * len(columns)} in a table of {others + 1} rows; "
                f"to read its columns, set series = {json.dumps([header[i] for i in columns])}, "
                "or use patterns, with take"
            )
        else:
            for i in columns:
                self._columns.add(header[i], first[i])

    def _rows_below(
        self, end: int, delimiter: str | None, width: int, columns: list[int]
    ) -> Iterator[list[str]]:
        """A first row without a number holds units. Other lines may come between rows, up to a new header."""
        count, spaced = -1, delimiter in (None, "  ")
        for match in _LINE.finditer(self._text, end):
            line = without_log_prefix(COMMENT.sub("", match[0]))
            if not line.strip() or _RULE.fullmatch(line):
                continue
            cells = line.split() if spaced else _cells(line, delimiter)
            if spaced and len(cells) == width + 1 and re.fullmatch(r'0|"\d+"', cells[0]):
                cells = cells[1:]  # pandas and R number the rows, in a column that has no heading
            fits = len(cells) == width or (count > 0 and len(cells) == width + 1)  # as with a marker
            if fits and any(map(_NUMERIC.match, [cells[i] for i in columns] if spaced else cells)):
                count = max(count, 0) + 1
                yield cells
            elif count == 0 or (count < 0 and not fits) or any(stem(cell) in self._wanted for cell in cells):
                return
            count = max(count, 0)

    def _read_loose_values(self, header: list[str], end: int, commented: bool) -> None:
        """The values may stand on several lines, or between other marks than their header's."""
        lines = (COMMENT.sub("", line[0]) for line in _LINE.finditer(self._text, end))
        below = (token for line in lines for token in self._notation.tokens(line))
        tokens = list(islice(below, len(header) + 1))
        if len(tokens) == len(header) and all(stem(cell) in self._wanted for cell in header):
            for label, token in zip(header, tokens, strict=True):
                self._columns.add(label, token)
        elif tokens and not commented and self._notation.read(tokens[0]) is not None:
            row = next((line[0].strip()[:80] for line in _LINE.finditer(self._text, end)), "")
            hint = COMMA_HINT * bool(re.search(r"\d,\d", row) and not self._notation.decimal_comma)
            self.doubt = f"the header has {len(header)} columns ({listed(header)}), unlike {row!r}{hint}"

    def _hint(self, name: str) -> str:
        labels = [label for line in self._sample() for label, _ in pairs_in(line, self._notation)]
        lines = (line[0] for line in islice(self._lines(), _SAMPLE_LINES))
        for line in (line for line in lines if re.search(rf"(?i)\b{re.escape(name)}\b", line)):
            return f"; a label must be the whole name, so to read {line.strip()[:80]!r}, use patterns"
        return f"; {suggest(name, labels)}" if labels else ""


def without_log_prefix(line: str) -> str:
    """Time stamps, levels and tags in brackets are no part of a label."""
    prefix = _LOG_PREFIX.match(line)
    return line[prefix.end() :] if prefix else line


def pairs_in(line: str, notation: Notation) -> Iterator[tuple[str, Any]]:
    """Each `label = value` or `label: value` of a line, or the entries of a JSON object that ends it."""
    if "=" not in line and ":" not in line:
        return
    if (entries := _object_in(line)) is not None:
        yield from entries
        return
    line, start, after_value = without_log_prefix(line), 0, False
    while separator := _SEPARATOR.search(line, start):
        label = _label(line[start : separator.start()], after_value)
        value = _VALUE.match(line, separator.end())[0]  # type: ignore[index]
        listing = not after_value and "," in line[start : separator.start()]  # as in "min, max: 1, 9"
        if listing and (others := _MORE_VALUES.match(line, separator.end() + len(value))):
            value += others[0]
        is_number = bool(re.match(r"[+\-−.]{0,2}\d", value)) or notation.is_value(value)
        is_prefix = not is_number and re.match(r"[^,;]*[=:]", line[separator.end() : separator.end() + 200])
        after_value = bool(label) and not is_prefix
        start = separator.end() + len(value) * after_value
        if after_value:
            yield label, value.removesuffix(".") if re.search(r"\..*\d\.$", value) else value


def json_object(text: str) -> Any:
    """An object is a tuple of its entries. Raises ValueError or RecursionError."""
    # C's printf writes nan and inf, which JSON has no words for.
    text = re.sub(r"(?i)(?<=[:,\[])\s*(-?nan(\(\w*\))?|-?inf)(?=\s*[,}\]])", "NaN", text)
    return json.loads(text, object_pairs_hook=tuple, parse_int=float)


def _object_in(line: str) -> tuple[tuple[str, Any], ...] | None:
    """Also one that Python printed."""
    if line.rstrip().endswith("}") and "{" in line:
        text = line[line.index("{") :]
        for spelling in (text, re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text.replace("'", '"'))):
            with suppress(ValueError, RecursionError):
                return json_object(re.sub(r"(?<=: )None\b", "null", spelling))
    return None


def _label(text: str, after_value: bool) -> str:
    """The words before a separator, back to a punctuation mark. Empty if they are no label."""
    bracket = re.search(r"[\[(][^\[\]()]*[\])][\s\"']*$", text)
    words, unit = (text[: bracket.start()], bracket[0]) if bracket else (text, "")
    *others, words = _BOUNDARY.split(words.lstrip())
    if after_value and not others and (own := _UNIT.match(words)):  # that of the value before
        words = words[own.end() :]
    label = (words + unit).strip("\"' \t.")
    return label if re.search(r"[^\W\d]", words) else ""


def _cells(line: str, delimiter: str | None) -> list[str]:
    """Without a delimiter, each word is a cell, with its unit if one follows in brackets."""
    if delimiter is None:
        return re.findall(r"[^\s,;|\"'\[(]+(?:\s*(?:\[[^\]]*\]|\([^)]*\)))?", line)
    if delimiter == "  ":
        return re.split(r"\s{2,}(?![\[(])", line.strip())
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
