"""The terminal: the command line, standard output for results alone, and signals."""

import io
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import TextIO

from qso.core.errors import ProblemError


@dataclass(frozen=True)
class Request:
    """The command line."""

    study: Path
    workers: int | None = None
    ray: str | None = None
    run_dir: Path | None = None
    fresh: bool = False
    same_simulator: bool = False
    table: Path | None = None
    verbose: bool = False


class Terminated(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def configure_stdout(encoding: str | None = None) -> None:
    """A name that the locale cannot spell must not cost the result."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


@contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Also those of compiled code, and of Ray."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)


def interrupt_on_signals() -> None:
    """Treat SIGTERM and SIGHUP as Ctrl-C, unless they are ignored, as under nohup."""

    def interrupt(number: int, _: FrameType | None) -> None:
        raise Terminated(number)

    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)


def exit_status(interrupt: KeyboardInterrupt) -> int:
    print("qso: interrupted; the same command resumes", file=sys.stderr)
    return 128 + getattr(interrupt, "number", signal.SIGINT)


@contextmanager
def output_to(file: Path | None) -> Iterator[TextIO]:
    """UTF-8 to standard output, or a file that appears whole or not at all. It opens first, to fail early."""
    if file is None:
        configure_stdout(encoding="utf-8")
        yield sys.stdout
        return
    target = Path(os.path.realpath(file))  # a link stays one
    in_place = os.path.exists(file) and not os.path.isfile(file)  # a device or a pipe must not be replaced
    part = target.parent / f".{target.name}.{os.getpid()}.part"
    try:
        if file.is_dir():
            raise IsADirectoryError(0, "it is a folder")
        stream = (file if in_place else part).open(
            "w", encoding="utf-8", errors="backslashreplace", newline=""
        )
    except OSError as error:
        raise ProblemError(f"cannot write {file}: {error.strerror}") from error
    try:
        with stream:
            yield stream
        if not in_place:
            part.replace(target)
    finally:
        part.unlink(missing_ok=True)
