"""Run one program to its end, with bounds on what it may print, and follow its checkpoint file."""

import os
import select
import signal
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from qso.simulators.external.errorlines import error_line, rank

_TAIL_BYTES = 2**16
_GLANCE_SECONDS = 0.1


@dataclass(frozen=True)
class Ended:
    status: int | None  # None if it was killed for printing too much
    stdout: bytes
    stderr: bytes
    early_error: str | None = None  # an error line from the part of its output that was not kept


class CheckpointWatch:
    """Passes a file on whenever it has changed and is at rest, so as not to take half of one."""

    def __init__(self, file: Path, save: Callable[[bytes], None], max_bytes: int) -> None:
        self._file, self._save, self._max_bytes = file, save, max_bytes
        self._saved = self._seen = self._stamp()
        self._restless = 0

    def glance(self, final: bool = False) -> None:
        before, self._seen = self._seen, self._stamp()
        if self._seen is None or self._seen == self._saved or not 0 < self._seen[0] <= self._max_bytes:
            return
        self._restless += 1
        if final or self._seen == before or self._restless > 10:
            with suppress(FileNotFoundError):
                content = self._file.read_bytes()
                if self._stamp() == self._seen:
                    self._saved, self._restless = self._seen, 0
                    self._save(content)

    def _stamp(self) -> tuple[int, int, int] | None:
        with suppress(OSError):
            stat = self._file.stat()
            return stat.st_size, stat.st_mtime_ns, stat.st_ino
        return None


def run_program(
    arguments: Sequence[str],
    folder: Path,
    environment: Mapping[str, str] | None,
    stdin: Path | None,
    keep_stdout: bool,
    max_bytes: int,
    checkpoint: CheckpointWatch | None,
) -> Ended:
    """Only the end of its output is kept, unless the results are there. No shell is involved."""
    with open(stdin or os.devnull, "rb") as source:
        process = subprocess.Popen(
            arguments,
            cwd=folder,
            env=environment,
            stdin=source,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,  # no terminal to wait on, and one group to kill
        )
    assert process.stdout
    assert process.stderr
    stdout, stderr, early_error = bytearray(), bytearray(), None
    streams = {process.stdout.fileno(): stdout, process.stderr.fileno(): stderr}
    poll, printed, next_glance = select.poll(), 0, time.monotonic() + _GLANCE_SECONDS
    for descriptor in streams:
        poll.register(descriptor, select.POLLIN)
    with process:
        try:
            while printed <= max_bytes:
                ready = poll.poll(1000 * _GLANCE_SECONDS) if streams else []
                for descriptor, _ in ready:
                    kept = streams[descriptor]
                    kept += (data := os.read(descriptor, 2**16))
                    printed += len(data)
                    if not (keep_stdout and kept is stdout) and len(kept) > 2 * _TAIL_BYTES:
                        cut = kept.find(b"\n", -_TAIL_BYTES) + 1 or len(kept) - _TAIL_BYTES
                        errors = filter(None, [early_error, error_line(bytes(kept[:cut]))])
                        early_error = min(errors, default=None, key=rank)
                        del kept[:cut]
                    if not data:
                        poll.unregister(descriptor)
                        del streams[descriptor]
                if not streams and (checkpoint is None or _ends_soon(process)):
                    process.wait()
                    break
                if time.monotonic() >= next_glance:
                    next_glance = time.monotonic() + _GLANCE_SECONDS
                    if checkpoint:
                        checkpoint.glance()
                    if process.poll() is not None:  # a child that it left behind holds the pipes
                        _kill_group(process.pid)
                        if not poll.poll(0):
                            break
        finally:
            _kill_group(process.pid)
    status = process.returncode if printed <= max_bytes else None
    return Ended(status, bytes(stdout), bytes(stderr), early_error)


def _ends_soon(process: subprocess.Popen[bytes]) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GLANCE_SECONDS)
    return process.returncode is not None


def _kill_group(leader: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
