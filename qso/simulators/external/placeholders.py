"""Fill {NAME} in arguments and input decks.

Braces that are meant as a placeholder, however they spell it, are filled or refused. Other braces
are left alone, as many decks and scripts are full of them.
"""

import json
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from qso.core.errors import ProblemError, suggest
from qso.formats.arithmetic import Expression
from qso.formats.expressions import Parser, normal
from qso.formats.numerals import read_number, write_real

_BRACES = re.compile(r"(\$?)(?:\{\{([^{}\n]{1,300})\}\}|\{([^{}\n]{1,300})\})")
_NAME = r"[^\W\d]\w*"
_TYPED = r"[<>^=+\-# ]*\d{0,3}(?:\.\d{1,3})?[deEfFgGs]"
_UNTYPED = r"[<>^]?(?:[1-9]\d{0,2}(?:\.\d{1,3})?|\.\d{1,3})"
_STRICT = re.compile(rf"({_NAME})(?::({_TYPED}))?")
_FORMATTED = re.compile(rf"\s*(.*?)\s*(?::({_TYPED}|{_UNTYPED}))?\s*")
_DEFAULT = re.compile(rf"""\s*({_NAME})\s*=\s*([-+.\d][-+.\w]*|"[^"]*"|'[^']*')\s*""")  # as in dprepro
_OTHER_FORMAT = re.compile(
    rf"""\s*["'$]?({_NAME})["']?\s*(?:(?::(?![\s:])|![rsa]|\|\s*\w|%|,\s*["']?(?:%|\d+\s*$))(?:(?!,\s*\w+:)[^;])*)?"""
)
_ARITHMETIC = re.compile(r"(?!.*(?:[\w)]\s+[\w(]|\+\+|--))(?!\s*(?:printf?|return|exit)\b)[\w\s.+\-*/^(),]*")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp437", "mac_roman", "cp932", "gbk")


class TooWide(ProblemError):
    """A value would run into the next field, and the program would misread both."""


def written(value: Any) -> str:
    if isinstance(value, float) and math.isfinite(value):
        return write_real(float(value))
    return value if isinstance(value, str) else json.dumps(value, default=str)


@dataclass(frozen=True)
class Placeholder:
    text: str
    """As it was written."""
    source: str | Expression
    form: str = ""

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.source]) if isinstance(self.source, str) else self.source.names

    @property
    def width(self) -> int | None:
        found = re.match(r"[^\d.]*(\d+)", self.form)
        return (int(found[1]) or None) if found else None

    def filled(self, values: Mapping[str, Any]) -> str:
        text = self.formatted(self._value(values))
        counter = self.source == "replication" and self.form.startswith("0")  # pads a name, and is no column
        if self.width and len(text) > self.width and not counter:
            raise TooWide(
                f"{self.text} has {self.width} columns, but {text} takes {len(text)}; "
                "widen it, give it fewer decimals, or narrow the bounds"
            )
        return text

    def formatted(self, value: Any) -> str:
        try:
            if isinstance(value, float) and (only_width := re.fullmatch(r"([<>^]?)(\d+)", self.form)):
                return format(write_real(value, int(only_width[2])), f"{only_width[1] or '>'}{only_width[2]}")
            precision_alone = type(value) is int and re.search(r"\.\d+$", self.form)
            value = float(value) if precision_alone else value
            return format(value, self.form) if self.form else written(value)
        except (TypeError, ValueError):
            raise ProblemError(f"{self.text} does not suit the value {value!r}; change its format") from None

    def _value(self, values: Mapping[str, Any]) -> Any:
        for name in sorted(name for name in self.names if name not in values):
            raise ProblemError(_unknown(name, values))
        if isinstance(self.source, str):
            return values[self.source]
        for name in sorted(name for name in self.names if not isinstance(values[name], int | float)):
            raise ProblemError(f"{self.text} is arithmetic, but {name} is {values[name]!r}")
        if not math.isfinite(number := self.source(values)):
            raise ProblemError(f"{self.text} is not defined at this point")
        whole = number.is_integer() and all(isinstance(values[name], int) for name in self.names)
        return int(number) if whole and not re.search(r"[./]", self.text.partition(":")[0]) else number


class Text:
    """A text with placeholders for some of the `names`. Only a `deck` may have dprepro's defaults."""

    def __init__(self, text: str, names: Collection[str], deck: bool = False) -> None:
        self.parts: list[str | Placeholder] = []
        self.escaped: dict[str, str] = {}
        """Name → doubled braces that hold it. They were a mistake if the name gets there in no other way."""
        self.mentioned: dict[str, str] = {}
        """The same for braces that look like the program's own code."""
        self.defaults: list[str] = []
        """Braces such as {c = 1.0}, for a name that is not ours, which are left as they are."""
        self.lenient = False
        """Whether a placeholder has any form but {NAME} or {NAME:FORMAT}."""
        self._deck = deck
        self._names = {normal(name): name for name in names}
        self._any_case = {key.casefold(): name for key, name in self._names.items()}
        self._parser = Parser(names, {})
        self._own = self._dprepro_defaults(text) if deck else {}
        end, known = 0, dict[tuple[str, bool], str | Placeholder]()
        for match in _BRACES.finditer(text):
            key = (match[0], deck and not _in_awk(text, match.start()))
            if key not in known:
                known[key] = self._read(match, may_default=key[1])
            if known[key] != match[0]:
                self.parts += [text[end : match.start()], known[key]]
                end = match.end()
        self.parts.append(text[end:])
        self.placeholders = [part for part in known.values() if isinstance(part, Placeholder)]

    def filled(self, values: Mapping[str, Any]) -> str:
        """In one pass, so that a value is never searched for placeholders."""
        texts = {id(placeholder): placeholder.filled(values) for placeholder in self.placeholders}
        return "".join(part if isinstance(part, str) else texts[id(part)] for part in self.parts)

    def _read(self, match: re.Match[str], may_default: bool) -> str | Placeholder:
        whole, dollar, doubled = match[0], match[1], match[2]
        content = self._decoded(doubled or match[3])
        strict, held = _STRICT.fullmatch(content), self._held(content)
        if doubled and content == content.strip():
            if strict or self._is_meant(content):
                self.escaped |= dict.fromkeys(held, whole)
                return f"{dollar}{{{doubled}}}"
        elif strict and strict[1] in self._names:
            self.lenient |= bool(dollar) or content != match[3]
            return Placeholder(whole, self._names[strict[1]], strict[2] or "")
        elif placeholder := held and self._lenient(whole, content, may_default):
            self.lenient = True
            return placeholder
        elif not dollar and (default := self._default(content, may_default)) is not None:
            return default
        elif strict and not dollar:
            raise ProblemError(_unknown(strict[1], self._names.values()))
        elif (not dollar or re.search(r"\*|:%", content)) and self._is_meant(content):
            raise ProblemError(
                f"{whole} holds {held[0]!r}, but cannot be filled; write {{{held[0]}}}, give it a format "
                f"as in {{{held[0]}:10.4f}}, or use arithmetic on variables and parameters. For the "
                f"program's own braces, write {{{{{content.strip()}}}}}"
            )
        elif may_default and _DEFAULT.fullmatch(content):
            self.defaults.append(whole)
        self.mentioned |= dict.fromkeys(held, whole)
        return whole

    def _lenient(self, whole: str, content: str, may_default: bool) -> Placeholder | None:
        if default := _DEFAULT.fullmatch(content):
            name = self._names.get(default[1]) if may_default else None
            return Placeholder(whole, name) if name else None
        source, form = _FORMATTED.fullmatch(content).groups("")  # type: ignore[union-attr]
        if source in self._names:
            return Placeholder(whole, self._names[source], form)
        with suppress(ProblemError):
            if (expression := self._parser.expression(source.replace("^", "**"))).names:
                return Placeholder(whole, expression, form)
        return None

    def _default(self, content: str, may_default: bool) -> str | None:
        found = _DEFAULT.fullmatch(content) if may_default else None
        if found and found[1] in self._own:
            return found[2].strip("\"'")
        return self._own.get(content.strip())

    def _dprepro_defaults(self, text: str) -> dict[str, str]:
        """In a deck that is plainly dprepro's, {c = 1.0} gives c a value if the study has none."""
        defaults, plainly = dict[str, str](), False
        for match in _BRACES.finditer(text) if "=" in text else ():
            content = match[3] or ""
            if (found := _DEFAULT.fullmatch(content)) and not _in_awk(text, match.start()):
                plainly |= found[1] in self._names
                literal = found[2][0] in "\"'" or read_number(found[2]) is not None
                if literal and found[1].casefold() not in self._any_case:
                    defaults.setdefault(found[1], found[2].strip("\"'"))
            plainly |= content != content.strip() and content.strip() in self._names
        return defaults if plainly else {}

    def _held(self, content: str) -> list[str]:
        """Our names among its words, in any letter case."""
        words = re.findall(rf"\b{_NAME}", content)
        found = (self._names.get(word) or self._any_case.get(word.casefold()) for word in words)
        return [name for name in found if name]

    def _is_meant(self, content: str) -> bool:
        """Whether it looks like an attempt at a placeholder, and not like code."""
        if found := _OTHER_FORMAT.fullmatch(content) or _DEFAULT.fullmatch(content):
            is_json = re.match(r"""\s*["']\w+["']\s*:""", content)
            same_case_default = found.re is _DEFAULT and found[1] in self._names
            return found[1].casefold() in self._any_case and not is_json and not same_case_default
        source = _FORMATTED.fullmatch(content)[1]  # type: ignore[index]
        source = re.sub(rf"^{_NAME}\s*=(?!=)", "", source) if self._deck else source  # dprepro can assign
        is_list = "," in re.sub(r"\(.*\)", "", source)
        return bool(self._held(source) and not is_list and _ARITHMETIC.fullmatch(source))

    def _decoded(self, content: str) -> str:
        """A deck in a legacy code page names its variables in that code page."""
        if content.isascii():
            return content
        for page in _CODE_PAGES if re.search("[\udc80-\udcff]", content) else ():
            with suppress(UnicodeError):
                decoded = normal(content.encode("utf-8", "surrogateescape").decode(page))
                if any(not name.isascii() for name in self._held(decoded)):
                    return decoded
        return normal(content)


def fill(text: str, values: Mapping[str, Any]) -> str:
    return Text(text, values).filled(values)


def _in_awk(text: str, position: int) -> bool:
    return text[max(position - 10, 0) : position].rstrip().endswith(("BEGIN", "END"))


def _unknown(name: str, known: Collection[str]) -> str:
    fix = f"{suggest(name, known).rstrip('?')}, or {{{{{name}}}}} for plain braces?"
    return f"{{{name}}} is no variable or parameter; {fix}"
