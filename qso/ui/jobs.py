"""Commands that the page starts. They outlive the server, and a later one finds them by their files.

Each runs under a shell that records its exit status and holds a lock. While that lock is held, the shell
is alive, so its recorded process id cannot have passed to another process.
"""

import json
import os
import shlex
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil

from qso.core.errors import JournalError, ProblemError
from qso.formats.text import printable
from qso.storage import locks
from qso.ui.folder import Folder

HOME = ".qso-ui"
QSO = (sys.executable, "-P", "-m", "qso")  # like the script `qso`, it imports nothing from the folder

_SHELL = 'trap : INT TERM HUP; "$@" </dev/null; echo $? >"$0"'  # its own standard input is the lock
_STOPPED = {128 + number for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)}
_TAIL = 16_000  # bytes of a log to show
_FILES = ("command.json", "status", "stopping", "output", "log")


def as_typed(arguments: Sequence[str]) -> str:
    return shlex.join(["qso", *arguments])


@dataclass(frozen=True)
class Job:
    """The latest command of one kind on one file, as it stands when it is first looked at."""

    folder: Folder
    directory: Path

    @classmethod
    def of(cls, folder: Folder, file: Path, kind: str) -> "Job":
        return cls(folder, folder.directory(file.parent / HOME / file.name / kind))

    def start(self, arguments: Sequence[str], **notes: Any) -> None:
        """The `notes` come back in `record`."""
        try:
            lock = locks.lock(self.directory)
        except JournalError:
            if locks.has_writer(self.directory):
                raise ProblemError("it is running already") from None
            raise
        try:
            for name in _FILES:
                (self.directory / name).unlink(missing_ok=True)
            with suppress(FileExistsError), (self.directory / ".gitignore").open("x") as ignored:
                ignored.write("*\n")
            with (self.directory / "output").open("xb") as output, (self.directory / "log").open("xb") as log:
                shell = subprocess.Popen(
                    ["/bin/sh", "-c", _SHELL, self.directory / "status", *QSO, *arguments],
                    cwd=self.folder.root,
                    stdin=lock,
                    stdout=output,
                    stderr=log,
                    start_new_session=True,
                )
            threading.Thread(target=shell.wait, daemon=True).start()
            record = {"arguments": arguments, "pid": shell.pid, "host": socket.gethostname(), **notes}
            (self.directory / "command.json").write_text(json.dumps(record))
        finally:
            os.close(lock)

    def stop(self) -> None:
        """The first time it asks the command to stop, and the next time it kills it."""
        if not self.is_alive:
            return
        if (host := self.record.get("host")) != socket.gethostname():
            raise ProblemError(f"it runs on {host}; stop it there")
        number = signal.SIGKILL if self.was_asked_to_stop else signal.SIGTERM
        with suppress(psutil.Error):
            shell = psutil.Process(self.record["pid"])
            if shell.cmdline()[:3] == ["/bin/sh", "-c", _SHELL] and locks.has_writer(self.directory):
                for command in shell.children():
                    command.send_signal(number)
                    (self.directory / "stopping").touch()
                return
        if locks.has_writer(self.directory):
            raise ProblemError("its process is out of this server's reach; stop it where it was started")

    @cached_property
    def is_alive(self) -> bool:
        return locks.has_writer(self.directory)

    @cached_property
    def record(self) -> dict[str, Any]:
        """Empty if no command has been started."""
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self.directory / "command.json").read_bytes()))
        return {}

    @property
    def command(self) -> str:
        return as_typed(self.record.get("arguments", ()))

    @property
    def was_asked_to_stop(self) -> bool:
        return (self.directory / "stopping").exists()

    @cached_property
    def status(self) -> int | None:
        """None until it has ended, and if its machine went down."""
        return int(text) if not self.is_alive and (text := self._tail("status")).isdecimal() else None

    @property
    def ended_at(self) -> float:
        return 0.0 if self.status is None else (self.directory / "status").stat().st_mtime

    @property
    def was_stopped(self) -> bool:
        return self.status in _STOPPED or (bool(self.status) and self.was_asked_to_stop)

    @cached_property
    def output(self) -> str:
        return self._tail("output")

    @cached_property
    def log(self) -> str:
        return self._tail("log")

    @property
    def error(self) -> str | None:
        """Why it failed. A run that prints an infeasible answer has not."""
        if not self.status or self.was_stopped or self.output:
            return None
        if self.status > 128:
            return f"it was killed by signal {self.status - 128}"
        _, found, message = f"\n{self.log}".rpartition("\nqso: ")
        return message if found else self.log or f"it ended with status {self.status}"

    def _tail(self, name: str) -> str:
        try:
            with (self.directory / name).open("rb") as file:
                skipped = file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
                text = printable(file.read(_TAIL).decode(errors="replace"))
        except OSError:
            return ""
        return ("…" * bool(skipped) + text).strip("\n")
