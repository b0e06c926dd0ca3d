"""The loop of every kind of run: a solver asks, the journal and the master answer, and it is told."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qso.core.errors import SimulationError
from qso.core.messages import Failure, Task
from qso.driver.asktell import AskTell
from qso.driver.pace import TimeLimit
from qso.execution.session import Session
from qso.master import Master
from qso.simulators.function import Simulator
from qso.solvers.protocol import Asking, T
from qso.storage.rundir import RunDirectory, set_aside

_RECOUNT = 1.0  # seconds between counts of the workers, which on a cluster take a call
_PATIENCE = 120.0  # seconds for which a run that has ended waits for a reader to let go of its journal


@dataclass(frozen=True)
class Context:
    """Who simulates, and where and under what name the run is kept."""

    workers: int | Master = 0
    run_dir: Path | None = None
    seed: int = 0
    timeout: float | None = None
    name: str = ""
    variables: Sequence[str] = ()
    statement: Mapping[str, Any] = field(default_factory=dict)
    """The problem in words, for those who read the journal."""
    same_simulator: bool = False
    fresh: bool = False
    retries_failures: bool = True
    """In a journal that has nothing else, since the simulator may have been mended."""
    asynchronous: bool = False
    time_limit: TimeLimit | None = None


class Run(AskTell):
    """An open run, with a master to do its simulations."""

    def __init__(
        self, master: Master, session: Session, directory: RunDirectory | None, context: Context
    ) -> None:
        super().__init__(directory, context.seed)
        self.master, self._session, self._context = master, session, context
        self._workers, self._recount_at = 0, -math.inf
        session.known_good = next((t for t, y in self.stored.items() if not isinstance(y, Failure)), None)

    def serve(self, ask: Callable[[int], list[Task]], batch: int | None = None) -> None:
        """Simulate what `ask` gives, until it gives nothing and nothing is out."""
        while True:
            tasks = ask(max(self._in_flight(batch) - len(self.out), 0))
            if not self.out and self.ended:
                return
            self._session.submit(tasks, self._directory.checkpoints.of(tasks) if self._directory else {})
            try:
                self._session.collect(self.tell)
            except SimulationError:
                if self.journal:
                    self.journal.reopen_failures()
                raise

    def finish(self, solver: Asking[T]) -> T:
        self.begin(solver)
        self.serve(self.ask)
        return self.value

    def abandon(self) -> None:
        super().abandon()
        self._session.cancel()

    def _in_flight(self, batch: int | None) -> int:
        """A whole batch; or asynchronously a task for each worker that there is now, or `batch` if set."""
        if not self._context.asynchronous:
            return sys.maxsize
        if time.monotonic() >= self._recount_at:
            self._workers, self._recount_at = max(self.master.workers, 1), time.monotonic() + _RECOUNT
        if self.master._is_inline or (batch and batch < self._workers):
            return batch or 1
        return max(batch or 0, self._workers + self.pace.lead(self._workers))


@contextmanager
def open_directory(simulator: Simulator, context: Context, table: bool) -> Iterator[RunDirectory | None]:
    """The one way to open a run directory for writing. A `table` of points may not be added to a search."""
    if not context.run_dir:
        yield None
        return
    if context.fresh and (earlier := set_aside(context.run_dir)):
        logging.getLogger("qso").warning("the earlier run is now in %s", earlier)
    arguments = (simulator, context.variables, context.seed, context.same_simulator, table)
    with RunDirectory(context.run_dir, *arguments) as directory:
        if context.retries_failures and not directory.journal.has_outputs():
            directory.journal.reopen_failures()
        yield directory


@contextmanager
def open_run(simulator: Simulator, context: Context, table: bool = True) -> Iterator[Run]:
    with open_directory(simulator, context, table) as directory:
        with ExitStack() as stack:
            if not isinstance(master := context.workers, Master):
                killable = context.timeout or simulator.external  # which only a process of its own is
                master = stack.enter_context(Master(1 if master == 0 and killable else master))
            session = master._session(simulator, context.timeout, context.name, context.asynchronous)
            yield Run(master, stack.enter_context(closing(session)), directory, context)
        if directory:
            directory.patience = min(
                _PATIENCE, context.time_limit.left() / 2 if context.time_limit else math.inf
            )
