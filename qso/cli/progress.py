"""Progress on standard error: a live bar on a terminal, and plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TextColumn,
    TimeElapsedColumn,
)

from qso.cli.summary import duration
from qso.evaluator import Evaluator

Watch = Callable[[Evaluator], None]

_AFTER_NEWS, _AFTER_SILENCE = 1.0, 30.0  # the least seconds between lines of a log


@contextmanager
def progress(sign: int) -> Iterator[Watch]:
    console = Console(stderr=True, highlight=False, markup=False, emoji=False)
    handler = _Notices(console)
    logging.getLogger("qso").addHandler(handler)
    try:
        with (_bar if sys.stderr.isatty() and console.is_interactive else _lines)(console, sign) as watch:
            yield watch
    finally:
        logging.getLogger("qso").removeHandler(handler)


class _Notices(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        self._console.print(f"qso: {record.getMessage()}", style="yellow", soft_wrap=True)


@contextmanager
def _bar(console: Console, sign: int) -> Iterator[Watch]:
    state = TextColumn("{task.description}", markup=False)
    columns = (SpinnerColumn(), BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), state)
    with Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting", total=None)
        yield lambda run: bar.update(
            task, completed=run.nfev, total=run.plan.budget, description=_state(run, sign)
        )


@contextmanager
def _lines(console: Console, sign: int) -> Iterator[Watch]:
    started = time.monotonic()
    last_time, last_state = -_AFTER_SILENCE, ""

    def watch(run: Evaluator) -> None:
        nonlocal last_time, last_state
        now, state = time.monotonic() - started, _state(run, sign)
        if run.history and now - last_time >= (_AFTER_SILENCE if state == last_state else _AFTER_NEWS):
            last_time, last_state = now, state
            print(
                f"{duration(now):>8}  {run.nfev}/{run.plan.budget} simulations, {state}",
                file=sys.stderr,
                flush=True,
            )

    yield watch


def _state(run: Evaluator, sign: int) -> str:
    if not run.history:
        return "simulating the start"
    best = run.history[-1]
    state = f"best {sign * best.fun:.6g}" + " (infeasible)" * bool(best.violation)
    return (
        state
        + f", {run.failures} failed" * bool(run.failures)
        + f", {run.replayed} from the journal" * bool(run.replayed)
    )
