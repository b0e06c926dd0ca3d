"""The loop of every kind of run: a solver asks, the journal and the master answer, and it is told."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qso.core.errors import SimulationError
from qso.core.messages import Attempt, Failure, Outcome, Task
from qso.driver.threads import solver_arithmetic
from qso.execution.session import Session, Updates
from qso.master import Master
from qso.simulators.function import Simulator
from qso.solvers.protocol import Ask, Asking, T
from qso.storage.rundir import RunDirectory, set_aside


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


class Run:
    """An open run. Its hooks may be replaced."""

    def __init__(self, master: Master, session: Session, directory: RunDirectory | None, seed: int) -> None:
        self.master, self._directory, self._session, self._seed = master, directory, session, seed
        self.journal = directory.journal if directory else None
        self.stored: dict[Task, Outcome] = {}
        """The journal's results that have not been asked for yet."""
        self.rounds = self.replayed = 0
        self.arrived: dict[Task, Outcome] = {}
        """The results of the batch that is out."""
        self.may_run: Callable[[Ask], bool] = lambda ask: True
        self.inspect: Callable[[Task, Attempt], Attempt] = lambda task, attempt: attempt
        """Sees each attempt before the journal does."""
        self.watch: Callable[[int, int], None] = lambda done, total: None
        self.load()

    def load(self) -> None:
        rows = self.journal.simulations() if self.journal else ()
        self.stored = {Task(row.x, self._seed, row.replication): row.outcome for row in rows}
        successes = (task for task, outcome in self.stored.items() if not isinstance(outcome, Failure))
        self._session.known_good = next(successes, None)

    def drive(self, solver: Asking[T]) -> T | None:
        """Tell it a whole batch at a time. Returns what it returns, or None if `may_run` refused a batch."""
        results: Any = None
        while True:
            try:
                with solver_arithmetic():
                    ask = solver.send(results)
            except StopIteration as end:
                return end.value
            if not self.may_run(ask):
                return None
            self.rounds += ask.rounds
            self.arrived = {task: self.stored.pop(task) for task in ask.tasks if task in self.stored}
            self.replayed += len(self.arrived)
            self._simulate([task for task in ask.tasks if task not in self.arrived], len(ask.tasks))
            results, self.arrived = list(self.arrived.items()), {}

    def finish(self, solver: Asking[T]) -> T:
        """Drive a solver that nothing refuses."""
        return self.drive(solver)  # type: ignore[return-value]

    def note(self, **facts: Any) -> None:
        if self.journal:
            self.journal.state(**facts)

    def _simulate(self, tasks: list[Task], total: int) -> None:
        def record(updates: Updates) -> None:
            updates = [
                (t, self.inspect(t, item) if isinstance(item, Attempt) else item) for t, item in updates
            ]
            if self._directory:
                self._directory.record(self.rounds, updates)
            self.arrived |= {
                t: item.outcome for t, item in updates if isinstance(item, Attempt) and item.final
            }
            self.watch(len(self.arrived), total)

        try:
            self._session.run(
                tasks, record, self._directory.checkpoints.of(tasks) if self._directory else None
            )
        except SimulationError:
            if self.journal:
                self.journal.reopen_failures()
            raise


@contextmanager
def open_run(simulator: Simulator, context: Context, table: bool = True) -> Iterator[Run]:
    """The one way to open a run directory for writing. A `table` of points may not be added to a search."""
    with ExitStack() as stack:
        directory, master = None, context.workers
        if context.run_dir:
            if context.fresh and (earlier := set_aside(context.run_dir)):
                logging.getLogger("qso").warning("the earlier run is now in %s", earlier)
            arguments = (simulator, context.variables, context.seed, context.same_simulator, table)
            directory = stack.enter_context(RunDirectory(context.run_dir, *arguments))
        if not isinstance(master, Master):
            killable = context.timeout or simulator.external  # which only a process of its own is
            master = stack.enter_context(Master(1 if master == 0 and killable else master))
        session = stack.enter_context(closing(master._session(simulator, context.timeout, context.name)))
        yield Run(master, session, directory, context.seed)
