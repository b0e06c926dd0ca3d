"""Explain a program's failure in its own words, and keep the evidence."""

import os
import re
import secrets
import shlex
import shutil
import signal
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

from qso.formats.text import decode_leniently
from qso.simulators import workdir
from qso.simulators.external.errorlines import error_line, rank
from qso.simulators.external.program import Ended

FAILURES_KEPT = 5

_TAIL_LINES = 12
_RESULTS_SEARCHED = 2**19  # bytes


class Evidence:
    """Where the working directories of the first failures go."""

    def __init__(self, folder: Path | None) -> None:
        self._folder, self._token = folder, secrets.token_hex(4)

    def keep(self, folder: Path, name: str, ended: Ended | None) -> str:
        """Move a working directory to safety, if it is among the first, and say where to look."""
        temporary = Path(tempfile.gettempdir(), f"qso-failures-{self._token}")
        home = temporary if workdir.current.remote or not self._folder else self._folder
        host = f" on {socket.gethostname()}" * workdir.current.remote
        with suppress(OSError):
            home.mkdir(0o700, parents=True, exist_ok=True)
            if not (home / name).exists() and len(os.listdir(home)) >= FAILURES_KEPT:
                return f"The working directories of the first failures are in {home}{host}"
            for stream in ("stdout", "stderr") if ended else ():
                (folder / f"qso-{stream}.txt").write_bytes(getattr(ended, stream)[-(2**20) :])
            shutil.rmtree(home / name, ignore_errors=True)
            return f"Working directory: {shutil.move(folder, home / name)}{host}"
        return f"The working directory could not be kept in {home}{host}"


def how_it_ended(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"


def explained(cause: str, arguments: list[str], ended: Ended | None, results: Path) -> str:
    """The first line holds the cause, and the program's own error line if it printed one anywhere."""
    if ended is None:
        return f"{cause}\nCommand: {shlex.join(arguments)}"
    found = [error_line(ended.stderr), ended.early_error, error_line(ended.stdout), _error_in(results)]
    said = min(filter(None, found), key=rank, default=None)
    headline = f"{cause}; it said: {said}" if said and said not in cause else cause
    lines = [headline, f"Command: {shlex.join(arguments)}"]
    if ended.status is not None and how_it_ended(ended.status) not in cause:
        lines.append(f"It {how_it_ended(ended.status)}.")
    for stream, data in (("output", ended.stdout), ("error output", ended.stderr)):
        if tail := re.findall(r".*\S.*", decode_leniently(data[-2000:]))[-_TAIL_LINES:]:
            lines += [f"The end of its {stream}:", *(f"  {line}" for line in tail)]
    return "\n".join(lines)


def _error_in(file: Path) -> str | None:
    with suppress(OSError):
        if file.is_file():
            with file.open("rb") as content:
                return error_line(content.read(_RESULTS_SEARCHED))
    return None
