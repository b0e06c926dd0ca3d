"""The records of an .nl file, from its text form or its binary form.

Both forms have the same records in the same order. A record is a line of the text form: perhaps a key of one
character, and then some fields. The types of the fields are given as letters:

    i  an integer             h, l  a short or long integer, as a value
    d  a double               o     an operator's code
    s  a name
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any, Protocol

_FROM_TEXT: dict[str, Callable[[str], Any]] = {"i": int, "o": int, "s": str} | dict.fromkeys("dhl", float)


class Tokens(Protocol):
    """Raises EOFError where a record is cut short, and ValueError where it has other fields."""

    size: int
    """In characters or bytes."""

    def key(self) -> str:
        """Begins a record. It is empty at the end of the file."""

    def fields(self, types: str) -> list[Any]:
        """The rest of the record that was begun, or else a whole record without a key."""

    def place(self) -> str:
        """Where the latest record is, for a message."""

    def misfit(self) -> str:
        """Says that the latest record is wrong."""


class TextTokens:
    def __init__(self, text: str) -> None:
        self.size = len(text)
        self._lines = text.split("\n")
        self._records = self._split()
        self._line = 0
        self._begun: list[str] | None = None

    def _split(self) -> Iterator[list[str]]:
        for number, line in enumerate(self._lines, 1):
            if words := line.partition("#")[0].split():
                self._line = number
                yield words

    def words(self) -> list[str]:
        """The next line, for the header, whose lines vary in length."""
        if not (words := next(self._records, None)):
            raise EOFError
        return words

    def key(self) -> str:
        if not (words := next(self._records, None)):
            return ""
        key, joined = words[0][0], words[0][1:]
        if key.isdigit() and joined:
            raise ValueError
        self._begun = [joined, *words[1:]] if joined else words[1:]
        return key

    def fields(self, types: str) -> list[Any]:
        words, self._begun = self.words() if self._begun is None else self._begun, None
        return [_FROM_TEXT[kind](word) for kind, word in zip(types, words, strict=True)]

    def place(self) -> str:
        return f"line {self._line}"

    def misfit(self) -> str:
        return f"{self._lines[self._line - 1].strip()[:60]!r} does not belong here in an .nl file"


class BinaryTokens:
    def __init__(self, data: bytes, start: int, order: str, short_operators: bool) -> None:
        """`order` is the byte order, as `struct` writes it."""
        self.size = len(data)
        self._data, self._next, self._record = data, start, start
        self._begun = False
        self._numbers = {kind: struct.Struct(order + kind) for kind in "idhl"}
        self._numbers["o"] = self._numbers["h" if short_operators else "i"]

    def key(self) -> str:
        self._record, self._begun = self._next, True
        return self._take(1).decode("latin-1") if self._next < self.size else ""

    def fields(self, types: str) -> list[Any]:
        if not self._begun:
            self._record = self._next
        self._begun = False
        return [self._field(kind) for kind in types]

    def _field(self, kind: str) -> Any:
        if kind == "s":
            return self._take(self._field("i")).decode(errors="replace")
        number = self._numbers[kind]
        return number.unpack(self._take(number.size))[0]

    def _take(self, size: int) -> bytes:
        if size < 0:
            raise ValueError
        start, self._next = self._next, self._next + size
        if self._next > self.size:
            raise EOFError
        return self._data[start : self._next]

    def place(self) -> str:
        return f"byte {self._record}"

    def misfit(self) -> str:
        found = self._data[self._record : self._next][:16].hex(" ")
        return f"{found!r} does not belong here in a binary .nl file; copy such a file without converting it"
