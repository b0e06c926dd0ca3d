"""A text file that is written back as it was saved: with its encoding, byte order mark and line ends."""

import os
import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

from qso.core.errors import ProblemError, QsoError
from qso.formats.text import decode, encoding_of, read_bytes
from qso.formats.toml import MAX_BYTES
from qso.storage.durable import flush


class Conflict(QsoError):
    """Saving would undo a change that was made meanwhile."""


@dataclass(frozen=True)
class TextFile:
    path: Path
    data: bytes
    text: str

    @classmethod
    def read(cls, path: Path) -> "TextFile":
        return cls(path, data := read_bytes(path, MAX_BYTES), decode(data))

    def write(self, text: str) -> None:
        """Whole or not at all, and only if the file is still as it was read."""
        if text == self.text:
            return
        data, target = self._encoded(text), Path(os.path.realpath(self.path))  # a link stays one
        if not os.access(target, os.W_OK):
            raise ProblemError(f"{self.path.name} is read-only")
        part = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with part.open("xb") as stream:
                shutil.copymode(target, part)
                stream.write(data)
                flush(stream)
            if read_bytes(target, MAX_BYTES) != self.data:
                raise Conflict(f"{self.path.name} changed while it was being saved; save again")
            part.replace(target)
        except OSError as error:
            raise ProblemError(f"cannot write {self.path.name}: {error.strerror}") from error
        finally:
            part.unlink(missing_ok=True)

    def _encoded(self, text: str) -> bytes:
        before = self.data.decode(encoding := encoding_of(self.data))
        line_end = max(("\r\n", "\n", "\r"), key=before.count) if "\r" in before else "\n"
        try:
            data = ("\ufeff" * before.startswith("\ufeff") + text.replace("\n", line_end)).encode(encoding)
        except UnicodeEncodeError as error:
            raise ProblemError(f"{error.object[error.start]!r} is no character; remove it") from None
        if len(data) > MAX_BYTES:
            raise ProblemError(f"the file would be larger than the limit of {MAX_BYTES // 2**20} MiB")
        return data
