"""Progress on standard error: a live bar on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)

from qso.cli.summary import counted, duration
from qso.solvers.search import Search

Show = Callable[[int, int, str], None]
"""Takes the simulations done, their total, and a few words on how things stand."""

_AFTER_NEWS, _AFTER_SILENCE = 1.0, 30.0  # the least seconds between lines of a log
_console = Console(stderr=True, highlight=False, markup=False, emoji=False)


def progress(unit: str = "simulations") -> AbstractContextManager[Show]:
    return _bar() if sys.stderr.isatty() and _console.is_interactive else _lines(unit)


@contextmanager
def notices(verbose: bool = False) -> Iterator[None]:
    """Show qso's warnings, above the bar if there is one; and if `verbose`, all that it logs."""
    log = logging.getLogger("qso")
    log.addHandler(handler := _Notices())
    if verbose:
        log.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        log.removeHandler(handler)


def search_state(search: Search, replayed: int, sign: int) -> str:
    if not search.history:
        return "starting"
    best = search.history[-1]
    parts = {
        f"best {sign * best.fun:.6g}" + " (infeasible)" * bool(best.violation): not search.front,
        f"{counted(len(search.front), 'point')} on the front": search.front,
        f"{search.failures} failed": search.failures,
        f"{replayed} from the journal": replayed,
    }
    return ", ".join(part for part, shown in parts.items() if shown)


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        style = "yellow" if record.levelno >= logging.WARNING else None
        _console.print(f"qso: {record.getMessage()}", style=style, soft_wrap=True)


@contextmanager
def _bar() -> Iterator[Show]:
    state = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), state)
    with Progress(*columns, console=_console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda done, total, words: bar.update(task, completed=done, total=total, description=words)


@contextmanager
def _lines(unit: str) -> Iterator[Show]:
    started = time.monotonic()
    last_time, last_words = -_AFTER_SILENCE, ""

    def show(done: int, total: int, words: str) -> None:
        nonlocal last_time, last_words
        now = time.monotonic() - started
        if now - last_time >= (_AFTER_SILENCE if words == last_words else _AFTER_NEWS):
            last_time, last_words = now, words
            print(f"{duration(now):>8}  {done}/{total} {unit}, {words}", file=sys.stderr, flush=True)

    yield show
