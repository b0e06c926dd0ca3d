"""Read text files as people save them. This is the one place that decodes what users write."""

import codecs
import re
from pathlib import Path

from qso.errors import ProblemError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(file: Path, max_bytes: int) -> str:
    try:
        with file.open("rb") as stream:
            data = stream.read(max_bytes + 1)
    except OSError as error:
        raise ProblemError(f"cannot be read: {error.strerror}; check the path") from error
    if len(data) > max_bytes:
        raise ProblemError(f"is larger than the limit of {max_bytes / 2**20:g} MiB")
    return decode(data)


def decode(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, with any line ends. A code page is not guessed: the bytes do not name it."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ProblemError(f"line {line}: is not {encoding.upper()} text; save the file as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
