"""Read text files as people save them. This is the one place that decodes what users write."""

import codecs
import re
from pathlib import Path

from qso.core.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_bytes(file: Path, max_bytes: int) -> bytes:
    try:
        with file.open("rb") as stream:
            data = stream.read(max_bytes + 1)
    except OSError as error:
        raise ProblemError(
            f"cannot be read: {error.strerror}; {path_hint(file, 'check the path')}"
        ) from error
    if len(data) > max_bytes:
        raise ProblemError(f"is larger than the limit of {max_bytes / 2**20:g} MiB")
    return data


def path_hint(path: object, otherwise: str) -> str:
    """The likely fix for a path that leads nowhere. In "quotes", TOML turns \\t into a tab, and so on."""
    return "write / in paths" if re.search(r"[\\\t\n\r\f\x08]", str(path)) else otherwise


def printable(text: str) -> str:
    """Without the codes that colour or steer a terminal. Other control characters are shown escaped."""
    text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", text)
    return re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]", lambda code: f"\\x{ord(code[0]):02x}", text)


def encoding_of(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32. A code page is not guessed: the bytes do not name it."""
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    return "utf-8" if b"\0" not in data[:2] else "utf-16-le" if data[0] else "utf-16-be"


def read_text(file: Path, max_bytes: int) -> str:
    return decode(read_bytes(file, max_bytes))


def decode(data: bytes) -> str:
    try:
        return _tidied(data.decode(encoding_of(data)))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ProblemError(
            f"line {line}: is not {error.encoding.upper()} text; save the file as UTF-8"
        ) from None


def read_table_text(file: Path, max_bytes: int) -> tuple[str, bool]:
    """The text, and whether its code page is a guess, which leaves only its ASCII sure."""
    data = read_bytes(file, max_bytes)
    try:
        return _tidied(data.decode(encoding_of(data))), False
    except UnicodeDecodeError:
        if encoding_of(data) != "utf-8" or b"\0" in data.rstrip(b"\0") or data.startswith(b"PK\x03"):
            raise ProblemError("is no text; save it as CSV") from None
        return _tidied(data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")), True


def decode_leniently(data: bytes) -> str:
    """For text of which only ASCII matters, as in numbers. A name in a code page then fails to match."""
    return _tidied(data.decode(encoding_of(data), "replace"))


def _tidied(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return (
        re.sub(r"\r+\n|\r", "\n", text.replace("\r\r\n", "\n").replace("\r\n", "\n"))
        if "\r" in text
        else text
    )
